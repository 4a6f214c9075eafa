"""Campaigns."""

from datetime import datetime
from enum import StrEnum
from functools import partial
from typing import Annotated, Literal, Self

from pydantic import AliasChoices, BeforeValidator, ConfigDict, Field, model_validator
from sqlalchemy import Connection, case, select

from ocistore.fleet.database.migrations import ALL
from ocistore.fleet.database.tables import campaigns, members, unit_sets, units
from ocistore.fleet.documents import StopRules
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.campaigns import open_gate, request_state
from ocistore.fleet.records.progress import bytes_saved, failures_of, phase_counts
from ocistore.fleet.records.rows import Row, add, find, find_ids
from ocistore.fleet.records.versions import versions_in
from ocistore.fleet.routes.batches import find_batch
from ocistore.fleet.routes.forms import Duration, Form, Json, Paging, Share, Text, each, listed, page, seconds_of, stamp
from ocistore.fleet.rules.phases import phase_names
from ocistore.fleet.rules.states import CampaignState, Strategy
from ocistore.fleet.web.routing import Call, Routes

routes = Routes()

_DEFAULTS = StopRules()
_OUTCOME = case(
    (members.c.outcome != "", members.c.outcome), (members.c.told_at.is_(None), "waiting"), else_="told"
).label("shown")


def _spelt(kind: type[StrEnum]) -> BeforeValidator:
    """In any letter case, and with STOPPED for STOPED."""

    def member(value: object) -> object:
        text = value.upper().replace("-", "_").replace("STOPPED", "STOPED") if isinstance(value, str) else value
        if text not in list(kind):
            raise ValueError(f"must be one of {', '.join(kind)}")
        return kind(str(text))

    return BeforeValidator(member)


class Rules(Form):
    """Stop rules. An unknown key is refused, since a slip here would leave a fleet unguarded."""

    model_config = ConfigDict(extra="forbid")

    error_rate: Share = _DEFAULTS.error_rate
    healthy_for: Duration = _DEFAULTS.healthy_for
    timeout: Duration = _DEFAULTS.timeout
    quorum: Share = _DEFAULTS.quorum
    rollback: bool = _DEFAULTS.rollback

    @model_validator(mode="after")
    def _can_succeed(self) -> Self:
        if self.timeout <= self.healthy_for:
            raise ValueError(f"the timeout must be longer than healthy_for, which is {self.healthy_for:g} s")
        return self


class NewCampaign(Form):
    """A campaign to make. With no `start_date` it waits to be started."""

    title: Text = ""
    validation_batch_id: Annotated[
        Text, Field(validation_alias=AliasChoices("validation_batch_id", "validation_batch"))
    ]
    strategy_type: Annotated[Strategy, _spelt(Strategy)] = Strategy.CANARY
    unit_sets: Annotated[tuple[Text, ...], Field(min_length=1, max_length=64)] = (ALL,)
    start_date: datetime | None = None
    canary_share: Annotated[float, Field(gt=0, le=1)] = 0.3
    stop_rules: Rules = Rules()


class CampaignChange(Form):
    """The state that a campaign is to have. FAIL rolls it back."""

    state: Annotated[CampaignState, _spelt(CampaignState)]


class CampaignQuery(Paging):
    """Which campaigns to list."""

    state: Annotated[CampaignState, _spelt(CampaignState)] | None = None


class MemberQuery(Paging):
    """Which of a campaign's units to list."""

    outcome: Literal["", "waiting", "told", "succeeded", "failed"] = ""


@routes.add("GET", "campaigns/", Right.VIEW)
def list_campaigns(call: Call, query: CampaignQuery) -> Json:
    """List the campaigns, the latest first."""
    chosen = select(campaigns).where(*([campaigns.c.state == query.state] if query.state else ()))
    return page(
        call.db,
        chosen.order_by(campaigns.c.created_at.desc()),
        query,
        each(partial(show_campaign, call.db)),
        campaigns.c.title,
        campaigns.c.id,
    )


@routes.add("POST", "campaigns/", Right.OPERATE)
def add_campaign(call: Call, body: NewCampaign) -> Json:
    """Make a campaign. It starts only once its batch is approved."""
    batch = find_batch(call, body.validation_batch_id)
    set_ids = find_ids(call.db, unit_sets.c.title, body.unit_sets, "unit set")
    titles = [find(call.db, unit_sets.c.id, each, "unit set").title for each in set_ids]
    names = listed([str(each.name) for each in versions_in(call.db, batch.id)], 3)
    row = add(
        call.db,
        campaigns,
        title=body.title or names,
        batch_id=batch.id,
        state=CampaignState.WAIT_APPROVAL,
        strategy=body.strategy_type,
        set_ids=set_ids,
        canary_share=body.canary_share,
        stop_rules=body.stop_rules.model_dump(),
        phases=phase_names(body.strategy_type, titles),
        created_by=call.caller.name,
        created_at=call.now,
        start_at=None if (start_at := seconds_of(body.start_date)) is None else max(start_at, call.now),
    )
    call.record("made a campaign", f"{body.title and f'{body.title}: '}{names}, to {listed(titles)}")
    open_gate(call.db, row, call.now)
    return get_campaign(call, row.id)


@routes.add("GET", "campaigns/{campaign}/", Right.VIEW)
def get_campaign(call: Call, campaign: str) -> Json:
    """Show a campaign, with its phases and its commonest failures."""
    return show_campaign(call.db, _find(call, campaign))


@routes.add("PATCH", "campaigns/{campaign}/", Right.OPERATE)
def change_campaign(call: Call, campaign: str, body: CampaignChange) -> Json:
    """Start, pause, resume, stop or roll back a campaign."""
    request_state(call.db, row := _find(call, campaign), body.state, call.caller.name, call.now)
    call.record("changed a campaign", f"{row.title}: from {row.state} to {body.state}")
    return get_campaign(call, row.id)


@routes.add("GET", "campaigns/{campaign}/unit-sets/", Right.VIEW)
def list_phases(call: Call, campaign: str, query: Paging) -> Json:
    """List a campaign's phases, in their order."""
    phases = _phases(call.db, _find(call, campaign))
    return {"total": len(phases), "offset": query.offset, "items": phases[query.offset :][: query.limit]}


@routes.add("GET", "campaigns/{campaign}/units/", Right.VIEW)
def list_members(call: Call, campaign: str, query: MemberQuery) -> Json:
    """List the units that a campaign has something for, each with its phase and what has come of it."""
    row = _find(call, campaign)

    def show(member: Row) -> Json:
        return {
            "system_uid": member.system_uid,
            "phase": row.phases[member.phase],
            "outcome": member.shown,
            "error": member.error or None,
        }

    chosen = (
        select(members, units.c.system_uid, _OUTCOME)
        .join(units)
        .where(members.c.campaign_id == row.id, members.c.is_eligible)
    )
    if query.outcome:
        chosen = chosen.where(_OUTCOME.in_([query.outcome]))
    return page(
        call.db,
        chosen.order_by(members.c.phase, units.c.system_uid),
        query,
        each(show),
        units.c.system_uid,
        members.c.cause,
    )


def _find(call: Call, key: str) -> Row:
    return find(call.db, campaigns.c.id, key, "campaign")


def _phases(db: Connection, row: Row) -> list[Json]:
    return [
        {
            "name": name,
            "has_begun": row.started_at is not None and number <= row.passed,
            "passed": number < row.passed,
            **counts._asdict(),
        }
        for number, (name, counts) in enumerate(zip(row.phases, phase_counts(db, row), strict=True))
    ]


def show_campaign(db: Connection, row: Row) -> Json:
    return {
        "id": row.id,
        "title": row.title,
        "state": row.state,
        "reason": row.reason or None,
        "is_rolled_back": row.is_rolled_back,
        "validation_batch_id": row.batch_id,
        "update_items": [
            {"codename": each.codename, "version": each.version} for each in versions_in(db, row.batch_id)
        ],
        "strategy_type": row.strategy,
        "unit_sets": row.set_ids,
        "canary_share": row.canary_share,
        "stop_rules": row.stop_rules,
        "created_by": row.created_by,
        "created_at": stamp(row.created_at),
        "start_date": stamp(row.start_at),
        "started_at": stamp(row.started_at),
        "ended_at": stamp(row.ended_at),
        "phases": _phases(db, row),
        "failures": [each._asdict() for each in failures_of(db, row, 10)],
        "bytes_saved": bytes_saved(db, row),
    }
