"""The plan of one unit. Here it is told of a campaign, and here its report becomes evidence."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from ocistore.fleet.documents import Plan, Report
from ocistore.fleet.records.campaigns import candidate_of
from ocistore.fleet.records.groups import Belonging
from ocistore.fleet.records.offerings import Offerings, Running
from ocistore.fleet.records.rows import Row
from ocistore.fleet.rules.choices import Choice, Offer, Profile, choose, make_plan
from ocistore.fleet.rules.evidence import (
    Evidence,
    Standing,
    cause_of,
    evidence_of,
    health_of,
    installed_version,
    standing_after,
)
from ocistore.fleet.rules.phases import late_phase
from ocistore.fleet.rules.states import Health, Outcome, PendingStatus, Strategy


class Member(NamedTuple):
    """A unit's row in a campaign."""

    phase: int
    is_eligible: bool = True
    told_at: float | None = None
    outcome: str = Outcome.OPEN
    healthy_since: float | None = None
    error: str = ""
    cause: str = ""


class Grant(NamedTuple):
    """The version of an item that a campaign has left a unit with."""

    version_id: str
    campaign_id: str
    since: float


class UnitItem(NamedTuple):
    """What the API shows of an item that a unit has, or is to get."""

    version: str | None
    pending_version: str | None = None
    pending_item_status: str | None = None
    pending_campaign_id: str | None = None
    pending_verification_batch_id: str | None = None
    error: str | None = None


class Planner:
    """The planning of one unit. Its methods are called in their order here."""

    def __init__(self, unit: Row, belonging: Belonging, offerings: Offerings, now: float) -> None:
        self._unit, self._belonging, self._offerings, self._now = unit, belonging, offerings, now
        self._profile = Profile(Report.load(unit.report), belonging.subjects)
        self._offers = offerings.standing_offers(belonging)
        self._parts: list[tuple[Running, Member, list[Offer]]] = []
        """Each campaign that it is in, with its row there, and what that has for it."""
        self._choices: dict[str, Choice] = {}
        self._withheld = set[str]()
        self.plan, self.sequence, self.is_new = Plan.load(unit.plan), unit.sequence, False

    def take_grants(self, rows: Mapping[str, Grant]) -> None:
        versions = self._offerings.versions
        offers = (Offer(versions[each.version_id], each.since, each.campaign_id) for each in rows.values())
        self._offers += filter(self._may_have, offers)

    def take_part(self, rows: Mapping[str, Member]) -> None:
        """It joins a campaign with one of its sets, and is told once it is online and its phase has begun."""
        self._withheld = _withheld(rows)
        for campaign in self._offerings.running:  # The newest first, since that overrides the others.
            row, member = campaign.row, rows.get(campaign.row.id)
            if self._belonging.set_ids.isdisjoint(row.set_ids) and not (member and member.told_at):
                continue
            member, offers = member or self._new_member(row), list(filter(self._may_have, campaign.offers))
            suited = [each for each in offers if self._profile.suits(each.version)]
            if not member.outcome:
                self._put_off_validation(suited)
            own = [each for each in suited if not self._is_overridden(each)]
            member = member._replace(is_eligible=bool(own or (suited and member.outcome)))
            if own and campaign.is_telling and member.phase <= row.passed and self._unit.server_id:
                member = member._replace(told_at=member.told_at or self._now)
            self._offers += offers if member.told_at and row.id not in self._withheld else ()
            self._parts.append((campaign, member, own))

    def decide(self, unit_config: dict[str, Any] | None) -> None:
        """The sequence follows the clock, so that it also rises after a restore."""
        report = self._profile.report
        self._choices = choose(self._offers, self._profile, {each.version_id for each in self.plan.items})
        plan = make_plan(self._choices, self._profile, unit_config)
        self.is_new = plan != self.plan or self._unit.planned_at is None or report.sequence > self.sequence
        if self.is_new:
            self.plan, self.sequence = plan, max(round(1000 * self._now), self.sequence + 1, report.sequence + 1)

    def memberships(self) -> dict[str, Member]:
        found = {}
        for campaign, member, own in self._parts:
            standing = Standing(Outcome(member.outcome), member.healthy_since, member.error)
            if member.told_at and own:
                standing = standing_after(standing, [self._evidence(each) for each in own], self._now)
            found[campaign.row.id] = member._replace(**standing._asdict(), cause=cause_of(standing.error))
        return found

    def grants(self, before: Mapping[str, Grant]) -> dict[str, Grant]:
        """What a finished campaign has given stays the unit's, even if it leaves that campaign's sets."""
        running = {each.row.id for each in self._offerings.running}
        given = (each.given for each in self._choices.values() if each.given)
        return dict(before) | {
            each.version.item_id: Grant(each.version.id, each.campaign_id, each.since)
            for each in given
            if each.campaign_id and each.campaign_id not in running
        }

    def items(self) -> dict[str, UnitItem]:
        report = self._profile.report
        queued = {
            each.version.item_id: each for _, member, own in reversed(self._parts) if not member.told_at for each in own
        }
        wanted = {item_id: choice.wanted for item_id, choice in self._choices.items()} | queued
        reported = {each.id for each in report.items if each.id in self._offerings.item_ids}
        return {item_id: self._item(item_id, wanted.get(item_id)) for item_id in reported.union(wanted)}

    def health(self) -> Health:
        return health_of([self._evidence(each.given) for each in self._choices.values() if each.given])

    def is_unsettled(self, memberships: Mapping[str, Member]) -> bool:
        """Whether what its report has shown calls for yet another plan."""
        return _withheld(memberships) != self._withheld

    def _item(self, item_id: str, wanted: Offer | None) -> UnitItem:
        installed = installed_version(item_id, self._profile.report)
        if wanted is None:
            return UnitItem(installed)
        version, evidence, campaign_id = wanted.version, self._evidence(wanted), wanted.campaign_id or None
        return UnitItem(
            installed, version.version, evidence.status, campaign_id, version.batch_id, evidence.error or None
        )

    def _evidence(self, offer: Offer) -> Evidence:
        version, choice = offer.version, self._choices.get(offer.version.item_id)
        if not (choice and choice.given and choice.given.version.id == version.id):
            if choice and choice.wanted.version.id == version.id:
                return Evidence(PendingStatus.PENDING, choice.waits_for)
            return Evidence(PendingStatus.TO_BE_INSTALLED)
        evidence = evidence_of(version, self.plan, self.sequence, self._profile.report)
        is_being_validated = not offer.campaign_id and version.batch_id not in self._offerings.approved
        if is_being_validated and evidence.status is PendingStatus.INSTALLED:
            return evidence._replace(status=PendingStatus.WAITING_VALIDATION)
        return evidence

    def _may_have(self, offer: Offer) -> bool:
        return not (self._belonging.is_validating and self._offerings.is_rejected(offer))

    def _put_off_validation(self, offers: Collection[Offer]) -> None:
        """A later upload waits until the unit has given its evidence. It would otherwise leave a canary empty."""
        since = {each.version.item_id: each.since for each in offers}
        self._offers = [
            each
            for each in self._offers
            if each.campaign_id or each.since <= since.get(each.version.item_id, each.since)
        ]

    def _is_overridden(self, offer: Offer) -> bool:
        return any(
            other.since > offer.since
            and other.version.item_id == offer.version.item_id
            and other.version.id != offer.version.id
            and self._profile.suits(other.version)
            for other in self._offers
        )

    def _new_member(self, campaign: Row) -> Member:
        candidate = candidate_of(campaign, self._unit, self._belonging, is_eligible=True)
        return Member(late_phase(Strategy(campaign.strategy), candidate))


def _withheld(memberships: Mapping[str, Member]) -> set[str]:
    """The campaigns whose failure on a unit has taken another's version back. That then gets a trial without them."""
    if any(each.error and not each.outcome for each in memberships.values()):
        return {key for key, each in memberships.items() if each.outcome == Outcome.FAILED}
    return set()
