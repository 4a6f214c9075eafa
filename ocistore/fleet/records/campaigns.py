"""A campaign's changes of state, and what each means for its units."""

from sqlalchemy import ColumnElement, Connection, select

from ocistore.errors import StateError
from ocistore.fleet.database.tables import batches, campaigns, grants, members, units, versions
from ocistore.fleet.documents import Plan, Report
from ocistore.fleet.records.accounts import SERVER, record
from ocistore.fleet.records.groups import Belonging, belongings, is_in_sets
from ocistore.fleet.records.rows import Row, change, cut, put_rows
from ocistore.fleet.records.units import mark_stale
from ocistore.fleet.records.versions import versions_in
from ocistore.fleet.rules.choices import Profile
from ocistore.fleet.rules.phases import Candidate, split
from ocistore.fleet.rules.states import RUNNING, WAITING, BatchState, CampaignState, Strategy


def request_state(db: Connection, campaign: Row, wanted: CampaignState, user: str, now: float) -> None:
    """What an operator asks for. Asking for the state that it has changes nothing."""
    state = campaign.state
    if wanted == state:
        return
    goes_on = wanted in (CampaignState.STARTED, CampaignState.WAIT_START) and state in (*WAITING, CampaignState.PAUSED)
    if goes_on and not is_approved(db, campaign):
        raise StateError("its batch has not been approved for all of its architectures")
    if wanted is CampaignState.STARTED and state in WAITING:
        start(db, campaign, now)
    elif wanted is CampaignState.WAIT_START and state in WAITING:
        change(db, campaigns, campaign.id, state=wanted)
    elif wanted in RUNNING and state in RUNNING:
        change(db, campaigns, campaign.id, state=wanted, reason="")
        mark_stale(db, is_member(campaign))
    elif wanted in (CampaignState.STOPPED, CampaignState.FAIL) and state in (*WAITING, *RUNNING):
        is_failed = wanted is CampaignState.FAIL
        end(
            db,
            campaign,
            wanted,
            f"{user} has {'rolled it back' if is_failed else 'stopped it'}",
            now,
            rolls_back=is_failed,
        )
    else:
        raise StateError(f"a campaign cannot go from {state} to {wanted}")


def open_gate(db: Connection, campaign: Row, now: float) -> None:
    """Move one that waits as far as its batch and its start date allow."""
    state = CampaignState.WAIT_START if is_approved(db, campaign) else CampaignState.WAIT_APPROVAL
    if state is CampaignState.WAIT_START and campaign.start_at is not None and campaign.start_at <= now:
        start(db, campaign, now)
        record(db, now, SERVER, "started a campaign", campaign.title)
    elif state != campaign.state:
        change(db, campaigns, campaign.id, state=state)


def is_approved(db: Connection, campaign: Row) -> bool:
    return bool(db.scalar(select(batches.c.state).where(batches.c.id == campaign.batch_id)) == BatchState.VALID)


def start(db: Connection, campaign: Row, now: float) -> None:
    """Split its units into phases, and take over from older campaigns."""
    in_sets = is_in_sets(db, campaign.set_ids)
    rows = db.execute(select(units.c.id, units.c.report, units.c.server_id).where(in_sets)).all()
    own, groups = versions_in(db, campaign.batch_id), belongings(db, [row.id for row in rows])
    candidates = []
    for row in rows:
        profile = Profile(Report.load(row.report), groups[row.id].subjects)
        candidates.append(candidate_of(campaign, row, groups[row.id], is_eligible=any(map(profile.suits, own))))
    phases = split(Strategy(campaign.strategy), campaign.canary_share, candidates, campaign.id)
    values = [{"unit_id": each.id, "phase": phases[each.id], "is_eligible": each.is_eligible} for each in candidates]
    put_rows(db, members, [each | {"campaign_id": campaign.id} for each in values])
    _take_over(db, campaign, [each.item_id for each in own], now)
    change(db, campaigns, campaign.id, state=CampaignState.STARTED, started_at=now, judged_at=now)
    mark_stale(db, in_sets)


def candidate_of(campaign: Row, unit: Row, belonging: Belonging, *, is_eligible: bool) -> Candidate:
    first_set = next(number for number, each in enumerate(campaign.set_ids) if each in belonging.set_ids)
    return Candidate(unit.id, first_set, belonging.is_validating, bool(unit.server_id), is_eligible)


def end(
    db: Connection, campaign: Row, state: CampaignState, reason: str, now: float, *, rolls_back: bool = False
) -> None:
    """Unless it `rolls_back`, the units that it has told keep what it gave them."""
    rolls_back = rolls_back and campaign.started_at is not None
    if not rolls_back:
        _grant(db, campaign)
    change(db, campaigns, campaign.id, state=state, reason=cut(reason), ended_at=now, is_rolled_back=rolls_back)
    mark_stale(db)


def is_member(campaign: Row, *conditions: ColumnElement[bool]) -> ColumnElement[bool]:
    return units.c.id.in_(select(members.c.unit_id).where(members.c.campaign_id == campaign.id, *conditions))


def _grant(db: Connection, campaign: Row) -> None:
    """Only what has reached a unit's plan; and not in place of what a later campaign has given."""
    if campaign.started_at is None:
        return
    own = {each.id for each in versions_in(db, campaign.batch_id)}
    later = set(db.execute(select(grants.c.unit_id, grants.c.item_id).where(grants.c.since > campaign.started_at)))
    told = db.execute(select(units.c.id, units.c.plan).where(is_member(campaign, members.c.told_at.is_not(None))))
    given = [
        {"unit_id": unit.id, "item_id": item.id, "version_id": item.version_id}
        for unit in told
        for item in Plan.load(unit.plan).items
        if item.version_id in own and (unit.id, item.id) not in later
    ]
    put_rows(db, grants, [each | {"campaign_id": campaign.id, "since": campaign.started_at} for each in given])


def _take_over(db: Connection, campaign: Row, item_ids: list[str], now: float) -> None:
    """An older campaign is stopped if it has an item and a unit in common with this one.

    So is one that has not started, which would otherwise bring its version back. One of the same batch would not.
    """
    sharing = campaigns.c.batch_id.in_(select(versions.c.batch_id).where(versions.c.item_id.in_(item_ids)))
    is_waiting = campaigns.c.state.in_(WAITING) & (campaigns.c.created_at < campaign.created_at)
    is_open = campaigns.c.state.in_(RUNNING) | (is_waiting & (campaigns.c.batch_id != campaign.batch_id))
    for older in db.execute(select(campaigns).where(is_open, sharing)).all():
        is_theirs = is_in_sets(db, older.set_ids) if older.state in WAITING else is_member(older, members.c.is_eligible)
        if db.scalar(select(units.c.id).where(is_theirs, is_member(campaign, members.c.is_eligible)).limit(1)):
            end(db, older, CampaignState.STOPPED, reason := f"the campaign {campaign.title} has taken over", now)
            record(db, now, SERVER, "stopped a campaign", f"{older.title}: {reason}")
