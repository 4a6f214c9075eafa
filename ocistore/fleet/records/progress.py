"""Moving campaigns on by the clock: their start, their units' outcomes, their phases, and their end."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, Connection, func, select, update

from ocistore.fleet.database.tables import campaigns, members, savings, units
from ocistore.fleet.documents import StopRules
from ocistore.fleet.records.accounts import SERVER, record
from ocistore.fleet.records.campaigns import end, is_approved, is_member, open_gate
from ocistore.fleet.records.rows import Row, change, find
from ocistore.fleet.records.units import mark_stale
from ocistore.fleet.rules.phases import Counts, Verdict, judge_passed_phase, judge_phase
from ocistore.fleet.rules.states import RUNNING, WAITING, CampaignState, Outcome

_OUTAGE = 10
"""A longer time between two looks at a campaign is one in which no server ran. It counts against no unit."""


def advance(db: Connection, now: float) -> bool:
    """Returns whether any unit is stale now."""
    is_open = campaigns.c.state.in_((*WAITING, *RUNNING))
    for campaign_id in db.scalars(select(campaigns.c.id).where(is_open).order_by(campaigns.c.created_at)).all():
        campaign = find(db, campaigns.c.id, campaign_id, "campaign")  # An earlier one may have taken over from it.
        if campaign.state in WAITING:
            open_gate(db, campaign, now)
        elif campaign.state in RUNNING:
            _settle_outcomes(db, campaign, now)
            _judge(db, campaign, now)
    return db.scalar(select(units.c.id).where(units.c.is_stale).limit(1)) is not None


def phase_counts(db: Connection, campaign: Row) -> list[Counts]:
    def having(outcome: Outcome) -> ColumnElement[int]:
        return func.count().filter(members.c.outcome == outcome)

    figures = func.count(), func.count(members.c.told_at), having(Outcome.SUCCEEDED), having(Outcome.FAILED)
    query = select(members.c.phase, *figures).where(members.c.campaign_id == campaign.id, members.c.is_eligible)
    found = {row[0]: Counts(*row[1:]) for row in db.execute(query.group_by(members.c.phase))}
    return [found.get(number, Counts()) for number in range(len(campaign.phases))]


def failures_of(db: Connection, campaign: Row, most: int) -> Sequence[Row]:
    """The commonest causes, each with the number of its `units`, and the `error` of one of them."""
    has_failed = members.c.campaign_id == campaign.id, members.c.is_eligible, members.c.outcome == Outcome.FAILED
    figures = func.min(members.c.error).label("error"), func.count().label("units")
    query = select(members.c.cause, *figures).where(*has_failed).group_by(members.c.cause)
    return db.execute(query.order_by(func.count().desc(), members.c.cause).limit(most)).all()


def bytes_saved(db: Connection, campaign: Row) -> int:
    return int(db.scalar(select(func.sum(savings.c.size)).where(savings.c.campaign_id == campaign.id)) or 0)


def awaiting_a_sign(db: Connection, server_id: str, now: float) -> list[str]:
    """The units on this server's links that succeed as soon as they show that they are still there."""
    found: list[str] = []
    for campaign in db.execute(select(campaigns).where(campaigns.c.state.in_(RUNNING))).all():
        is_due = members.c.healthy_since <= now - StopRules.load(campaign.stop_rules).healthy_for
        is_awaited = is_member(campaign, members.c.outcome == Outcome.OPEN, is_due)
        found += db.scalars(select(units.c.id).where(units.c.server_id == server_id, is_awaited))
    return found


def _settle_outcomes(db: Connection, campaign: Row, now: float) -> None:
    """A unit succeeds only if it has been heard from at the end of `healthy_for`, so silence is no success."""
    rules = StopRules.load(campaign.stop_rules)
    undecided = update(members).where(members.c.campaign_id == campaign.id, members.c.outcome == Outcome.OPEN)
    if (outage := now - campaign.judged_at) > _OUTAGE:
        db.execute(undecided.values(told_at=members.c.told_at + outage))
    change(db, campaigns, campaign.id, judged_at=now)
    last_seen = select(units.c.last_seen).where(units.c.id == members.c.unit_id, ~units.c.is_stale).scalar_subquery()
    has_lasted = (
        members.c.healthy_since <= now - rules.healthy_for,
        members.c.healthy_since + rules.healthy_for <= last_seen,
    )
    db.execute(undecided.where(*has_lasted).values(outcome=Outcome.SUCCEEDED, error="", cause=""))
    late = f"it has not succeeded within {rules.timeout:g} s"
    db.execute(
        undecided.where(members.c.told_at <= now - rules.timeout).values(outcome=Outcome.FAILED, error=late, cause=late)
    )


def _judge(db: Connection, campaign: Row, now: float) -> None:
    """One phase passes at a time, so that the units of the next have been told before it is judged."""
    rules, counts, current = StopRules.load(campaign.stop_rules), phase_counts(db, campaign), campaign.passed
    verdicts = [*(judge_passed_phase(each, rules) for each in counts[:current]), judge_phase(counts[current], rules)]
    if Verdict.FAILS in verdicts:
        number = verdicts.index(Verdict.FAILS)
        reason = f"{counts[number].failed} of {counts[number].units} units failed in {campaign.phases[number]}"
        _end(db, campaign, CampaignState.FAIL, f"{reason}: {failures_of(db, campaign, 1)[0].error}", now)
    elif campaign.state == CampaignState.STARTED and not is_approved(db, campaign):
        change(db, campaigns, campaign.id, state=CampaignState.PAUSED, reason="its batch is no longer approved")
        record(db, now, SERVER, "paused a campaign", f"{campaign.title}: its batch is no longer approved")
    elif campaign.state == CampaignState.STARTED and verdicts[-1] is Verdict.PASSES and _has_told_all(db, campaign):
        change(db, campaigns, campaign.id, passed=current + 1)
        mark_stale(db, is_member(campaign, members.c.phase.in_((current, current + 1))))
        if current + 1 == len(counts):
            _end(db, campaign, CampaignState.SUCCESS, "", now)


def _has_told_all(db: Connection, campaign: Row) -> bool:
    """Of those in its phase that are online. Planning for a large phase takes a while."""
    is_untold = is_member(
        campaign, members.c.phase == campaign.passed, members.c.told_at.is_(None), members.c.is_eligible
    )
    return db.scalar(select(units.c.id).where(units.c.is_stale, units.c.server_id != "", is_untold).limit(1)) is None


def _end(db: Connection, campaign: Row, state: CampaignState, reason: str, now: float) -> None:
    rolls_back = state is CampaignState.FAIL and StopRules.load(campaign.stop_rules).rollback
    end(db, campaign, state, reason, now, rolls_back=rolls_back)
    action = "rolled a campaign back" if rolls_back else f"ended a campaign with {state}"
    record(db, now, SERVER, action, f"{campaign.title}: {reason}" if reason else campaign.title)
