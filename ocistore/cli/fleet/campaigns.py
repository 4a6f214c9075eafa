"""The commands about campaigns."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import click

from ocistore.cli.fleet.common import Json, duration_option, most_option, pass_session, report_list, when
from ocistore.cli.options import json_option
from ocistore.cli.output import plural, report, size, table
from ocistore.errors import NotFoundError, OcistoreError, UsageError, quoted

if TYPE_CHECKING:
    from ocistore.fleet.client.session import Session

_ENDS = "SUCCESS", "FAIL", "STOPED"
_watch_option = click.option("--watch", is_flag=True, help="Show its progress until it ends. Exits 0 only on success.")
_share = click.FloatRange(0, 1)


@click.command("roll-out", short_help="Roll a version out, in phases.")
@click.argument("item", metavar="NAME:VERSION")
@click.option(
    "--strategy",
    type=click.Choice(["canary", "blue-green", "rollout"], case_sensitive=False),
    default="canary",
    help="rollout takes one set after the other; canary by default.",
)
@click.option("--set", "sets", multiple=True, metavar="SET", help="A unit set to reach; by default all.")
@click.option("--canary-share", type=_share, metavar="SHARE", help="Of the units in the first phase; 0.3 by default.")
@click.option("--error-rate", type=_share, metavar="SHARE", help="Of a phase's units that may fail; 0.1.")
@duration_option("--healthy-for", "How long a unit must be healthy to succeed; 5m.")
@duration_option("--timeout", "How long it has to succeed; 1h.")
@click.option("--quorum", type=_share, metavar="SHARE", help="Of a phase's units that must have been online; 0.5.")
@click.option("--no-rollback", is_flag=True, help="If it fails, leave each unit where it is.")
@click.option(
    "--at",
    "start",
    metavar="TIME",
    default="now",
    help="As 2030-01-31T22:00, in local time; or `manual`, for `resume`.",
)
@click.option("--title", metavar="TEXT", help="By default NAME:VERSION.")
@_watch_option
@json_option
@pass_session
def roll_out(
    session: Session,
    /,
    item: str,
    strategy: str,
    sets: tuple[str, ...],
    canary_share: float | None,
    no_rollback: bool,
    start: str,
    title: str | None,
    watch: bool,
    as_json: bool,
    **rules: float | None,
) -> None:
    """Make a campaign for a version. It starts once that is approved, and takes itself back if too many units fail.

    To go back to an old version, roll that out again.

    \b
    Example:
      ocistore fleet roll-out app:1.1.0 --strategy canary --watch
    """
    from ocistore.fleet.client.finding import find_batch, require_assigned

    require_assigned(session, batch := find_batch(session, item))
    campaign = session.post(
        "campaigns",
        title=title,
        start_date=_start_date(start),
        validation_batch_id=batch["id"],
        strategy_type=strategy,
        unit_sets=sets or None,
        canary_share=canary_share,
        stop_rules={key: value for key, value in rules.items() if value is not None} | {"rollback": not no_rollback},
    )
    if campaign["state"] == "WAIT_APPROVAL":
        session.progress.note(f"it waits for `ocistore fleet approve {item}`")
    elif campaign["started_at"] and not any(each["units"] for each in campaign["phases"]):
        session.progress.note("it has no units, so any that are to have it later get it at once, with no canary")
    _show(session, campaign, watch, as_json)


@click.command(short_help="List the campaigns, or show one.")
@click.argument("campaign", required=False)
@most_option(20)
@_watch_option
@json_option
@pass_session
def campaigns(session: Session, campaign: str | None, most: int, watch: bool, as_json: bool) -> None:
    """List the campaigns, or show the phases and failures of one.

    A CAMPAIGN is an id, the start of one, a title, or an item; of several it is the latest.

    \b
    Example:
      ocistore fleet campaigns app --watch
    """
    from ocistore.fleet.client.finding import find_campaign

    def row(each: Json) -> list[object]:
        counts = (sum(phase[key] for phase in each["phases"]) for key in ("units", "succeeded", "failed"))
        return [
            each["id"][:8],
            each["title"],
            when(each["created_at"]),
            each["strategy_type"].lower(),
            each["state"],
            *counts,
        ]

    if campaign is not None:
        _show(session, find_campaign(session, campaign), watch, as_json)
    elif not watch:
        report_list(
            session.every("campaigns", most=most),
            as_json,
            "ID,TITLE,WHEN,STRATEGY,STATE,UNITS,SUCCEEDED,FAILED",
            row,
            "No campaigns",
        )
    elif latest := session.every("campaigns", most=1):
        _show(session, latest[0], watch, as_json)
    else:
        raise NotFoundError("there is no campaign to watch")


@click.command(short_help="Have a campaign tell no further unit.")
@click.argument("campaign")
@json_option
@pass_session
def pause(session: Session, campaign: str, as_json: bool) -> None:
    """Pause a campaign. Units that it has told go on, and their failures still count.

    \b
    Example:
      ocistore fleet pause app:1.1.0
    """
    _show(session, _move(session, campaign, "PAUSED"), False, as_json)


@click.command(short_help="Go on with a campaign, or start one that waits.")
@click.argument("campaign")
@_watch_option
@json_option
@pass_session
def resume(session: Session, campaign: str, watch: bool, as_json: bool) -> None:
    """Go on with a paused campaign, or start one before its time.

    \b
    Example:
      ocistore fleet resume app:1.1.0 --watch
    """
    _show(session, _move(session, campaign, "STARTED"), watch, as_json)


@click.command(short_help="End a campaign early.")
@click.argument("campaign")
@click.option("--roll-back", is_flag=True, help="Return the units that it has reached to their previous versions.")
@json_option
@pass_session
def stop(session: Session, campaign: str, roll_back: bool, as_json: bool) -> None:
    """Stop a campaign for good. Each unit stays where it is.

    \b
    Example:
      ocistore fleet stop app:1.1.0 --roll-back
    """
    _show(session, _move(session, campaign, "FAIL" if roll_back else "STOPED"), False, as_json)


def _start_date(text: str) -> str | None:
    """`now` is any time that has passed, so that no difference between our clock and the server's delays it."""
    if text == "manual":
        return None
    try:
        start = datetime.fromtimestamp(0, UTC) if text == "now" else datetime.fromisoformat(text).astimezone()
        return start.isoformat()
    except (ValueError, OverflowError):
        raise UsageError(f"--at takes a time such as 2030-01-31T22:00, or manual; not {quoted(text)}") from None


def _move(session: Session, campaign: str, state: str) -> Json:
    from ocistore.fleet.client.finding import find_campaign

    return session.patch("campaigns", find_campaign(session, campaign)["id"], state=state)


def _show(session: Session, campaign: Json, watch: bool, as_json: bool) -> None:
    if watch:
        campaign = _watch(session, campaign["id"])
    report(campaign, as_json, _details(campaign))
    if watch and campaign["state"] != "SUCCESS":
        raise OcistoreError(f"{campaign['title']} has {'failed' if campaign['state'] == 'FAIL' else 'been stopped'}")


def _watch(session: Session, campaign_id: str) -> Json:
    """A line for each change, until it has ended."""
    shown: dict[int, str] = {}
    for campaign in session.polling("campaigns", campaign_id):
        lines = {-1: _headline(campaign)} if campaign["state"] not in _ENDS else {}
        for number, each in enumerate(campaign["phases"]):
            if each["has_begun"]:
                told = f"{each['told']} of {plural(each['units'], 'unit')} told"
                outcomes = f"{each['succeeded']} succeeded, {each['failed']} failed"
                lines[number] = f"{each['name']}: {told}, {outcomes}{'; passed' * each['passed']}"
        for key, line in lines.items():
            if shown.get(key) != line:
                session.progress.note(line)
        shown |= lines
        if campaign["state"] in _ENDS:
            break
    return campaign


def _headline(campaign: Json) -> str:
    outcome = campaign["state"] + ", and rolled back" * campaign["is_rolled_back"]
    return f"Campaign {campaign['id'][:8]}, {campaign['title']}: {outcome}" + (
        f". {campaign['reason']}" if campaign["reason"] else ""
    )


def _details(campaign: Json) -> Iterator[str]:
    def row(each: Json) -> list[str]:
        state = "passed" if each["passed"] else "begun" if each["has_begun"] else "not begun"
        return [each["name"], state, *(str(each[key]) for key in ("units", "told", "succeeded", "failed"))]

    yield _headline(campaign)
    if campaign["started_at"]:
        yield from table([["PHASE", "STATE", "UNITS", "TOLD", "SUCCEEDED", "FAILED"], *map(row, campaign["phases"])])
    if campaign["bytes_saved"]:
        yield f"Deltas have saved {size(campaign['bytes_saved'])}"
    yield from (f"{plural(each['units'], 'unit')}: {each['error']}" for each in campaign["failures"])


COMMANDS = roll_out, campaigns, pause, resume, stop
