"""All that the fleet offers at one moment: versions under validation, and those of campaigns."""

from collections import Counter, defaultdict
from typing import NamedTuple

from sqlalchemy import Connection, select

from ocistore.fleet.database.tables import batches, campaigns
from ocistore.fleet.records.groups import Belonging
from ocistore.fleet.records.rows import Row
from ocistore.fleet.records.versions import IS_READY, load_versions
from ocistore.fleet.rules.batches import Version
from ocistore.fleet.rules.choices import Offer
from ocistore.fleet.rules.states import RUNNING, BatchState, CampaignState

_FALLBACKS = 3
"""How many of an item's finished campaigns count, for each set and each choice of platforms."""


class Running(NamedTuple):
    """A campaign that is under way."""

    row: Row
    offers: list[Offer]
    is_telling: bool


class Offerings(NamedTuple):
    """What `load` has found."""

    versions: dict[str, Version]
    item_ids: set[str]
    approved: set[str]
    """The ids of the batches that are."""
    undecided: set[str]
    """And of those that are neither approved nor rejected."""
    validation: list[Offer]
    finished: dict[str, list[Offer]]
    """By the id of each set that a campaign has succeeded on."""
    running: list[Running]

    @classmethod
    def load(cls, db: Connection) -> "Offerings":
        versions, by_batch = load_versions(db, IS_READY), defaultdict(list)
        for version in versions:
            by_batch[version.batch_id].append(version)
        is_open = batches.c.opened_at.is_not(None), batches.c.state != BatchState.INVALID
        opened = {
            row.id: row
            for row in db.execute(select(batches.c.id, batches.c.state, batches.c.opened_at).where(*is_open))
        }
        approved = {key for key, row in opened.items() if row.state == BatchState.VALID}
        has_started = campaigns.c.started_at.is_not(None)
        started = db.execute(select(campaigns).where(has_started).order_by(campaigns.c.started_at.desc())).all()

        def offers_of(campaign: Row) -> list[Offer]:
            return [Offer(version, campaign.started_at, campaign.id) for version in by_batch[campaign.batch_id]]

        finished, seen = defaultdict(list), Counter[object]()
        for campaign in (each for each in started if each.state == CampaignState.SUCCESS and each.batch_id in opened):
            for set_id, offer in ((key, offer) for key in campaign.set_ids for offer in offers_of(campaign)):
                kind = set_id, offer.version.item_id, *(image.platform for image in offer.version.content.images)
                seen[kind] += 1
                if seen[kind] <= _FALLBACKS:
                    finished[set_id].append(offer)
        is_rolled_back = {each.batch_id: each.is_rolled_back for each in reversed(started)}  # By its latest campaign.
        return cls(
            {version.id: version for version in versions},
            {version.item_id for version in versions},
            approved,
            opened.keys() - approved,
            [
                Offer(each, row.opened_at)
                for key, row in opened.items()
                if not is_rolled_back.get(key)
                for each in by_batch[key]
            ],
            dict(finished),
            [
                Running(each, offers_of(each), each.state == CampaignState.STARTED and each.batch_id in approved)
                for each in started
                if each.state in RUNNING
            ],
        )

    def is_rejected(self, offer: Offer) -> bool:
        return offer.version.batch_id not in self.approved and offer.version.batch_id not in self.undecided

    def standing_offers(self, belonging: Belonging) -> list[Offer]:
        """Those that reach a unit by its sets alone."""
        finished = (offer for set_id in belonging.set_ids for offer in self.finished.get(set_id, ()))
        return [*finished, *(self.validation if belonging.is_validating else ())]
