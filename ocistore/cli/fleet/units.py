"""The commands about units."""

from __future__ import annotations

import base64
import sys
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from operator import itemgetter
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ocistore.cli.fleet.common import (
    Json,
    batch_words,
    duration_option,
    list_table,
    most_option,
    pass_session,
    report_list,
    when,
)
from ocistore.cli.options import json_option
from ocistore.cli.output import report, table
from ocistore.errors import NotFoundError, OcistoreError, UsageError
from ocistore.spec.fields import read_document

if TYPE_CHECKING:
    from ocistore.fleet.client.session import Session

F = TypeVar("F", bound=Callable[..., Any])


def _instance_options(command: F) -> F:
    command = click.option(
        "--instance", type=click.IntRange(0), metavar="INDEX", help="Only the instance with this index."
    )(command)
    return click.option("--subject", metavar="LABEL", help="Only this subject's.")(command)


@click.command(short_help="List the units, or show one.")
@click.argument("unit", required=False)
@click.option("--set", "unit_set", metavar="SET", help="Only those of this set.")
@click.option("--search", metavar="TEXT", help="Only those whose id or model has this.")
@json_option
@pass_session
def units(session: Session, /, unit: str | None, as_json: bool, **query: Any) -> None:
    """List the units with their versions, or show the items and instances of one.

    \b
    Example:
      ocistore fleet units --set lab
    """

    def row(each: Json) -> list[object]:
        sets = ",".join(one["title"] for one in each["unit_sets"] if one["title"] != "all")
        return [each["system_uid"], _presence(each), sets, ", ".join(map(_item_words, each["items"]))]

    if unit is None:
        report_list(session.every("units", **query), as_json, "UNIT,STATUS,SETS,ITEMS", row, "No units")
    else:
        report(found := session.get("units", unit), as_json, _details(found))


@click.group(short_help="Delete a unit, renew it, or change its model.")
def unit() -> None:
    """Work with one unit.

    \b
    Example:
      ocistore fleet unit delete van-17
    """


@unit.command("delete", short_help="Delete a unit.")
@click.argument("unit")
@json_option
@pass_session
def delete_unit(session: Session, unit: str, as_json: bool) -> None:
    """Delete a unit. Its certificate stops working, and it goes on running what it has."""
    session.delete("units", unit)
    report({"deleted": unit}, as_json, [f"Deleted {unit}"])


@unit.command("renew", short_help="Have a unit renew its certificates now.")
@click.argument("unit")
@json_option
@pass_session
def renew_unit(session: Session, unit: str, as_json: bool) -> None:
    """Have a unit renew its certificates now. It does so by itself in good time."""
    report(session.post("units", unit, "renew-certificates"), as_json, [f"Asked {unit} to renew"])


@unit.command("model", short_help="Give a unit another model.")
@click.argument("unit")
@click.argument("model")
@json_option
@pass_session
def change_model(session: Session, unit: str, model: str, as_json: bool) -> None:
    """Give a unit another model, and so that one's unit configuration."""
    report(session.patch("units", unit, model=model), as_json, [f"{unit} is now of the model {model}"])


@click.command(short_help="Fetch a log from a unit.")
@click.argument("unit")
@click.argument("item", required=False)
@_instance_options
@duration_option("--since", "Only what is younger than this, such as 1h.")
@duration_option("--wait", "How long to wait for the unit; 1m by default.", default="1m")
@json_option
@pass_session
def logs(session: Session, /, unit: str, since: float | None, wait: float, as_json: bool, **instances: Any) -> None:
    """Fetch the log of an ITEM's instances from a unit; with no ITEM, its system's journal.

    \b
    Example:
      ocistore fleet logs van-17 app --since 1h
    """
    log = session.post("units", unit, "logs", since=None if since is None else _from_now(-since), **instances)
    deadline = time.monotonic() + wait
    log = next(
        each
        for each in session.polling("units", unit, "logs", log["id"])
        if each["state"] != "requested" or time.monotonic() > deadline
    )
    if log["state"] == "requested":
        raise OcistoreError(
            f"{unit} has not sent it within {wait:g} s; it is {session.get('units', unit)['online_status'].lower()}"
        )
    if log["state"] != "done":
        raise (NotFoundError if log["state"] == "absent" else OcistoreError)(log["error"] or f"{unit} has no such log")
    if log["error"]:
        session.progress.note(log["error"])
    report(
        log, as_json, (line.expandtabs() for line in log["content"].removesuffix("\n").split("\n") if log["content"])
    )


@click.command(short_help="List a unit's alerts.")
@click.argument("unit")
@most_option(20)
@json_option
@pass_session
def alerts(session: Session, unit: str, most: int, as_json: bool) -> None:
    """List a unit's alerts, the latest first.

    \b
    Example:
      ocistore fleet alerts van-17
    """

    def row(each: Json) -> list[object]:
        text = each.get("message") or " ".join(str(each[key]) for key in ("parameter", "value", "state") if key in each)
        return [when(each["received_at"]), each.get("tag"), each.get("item"), text]

    report_list(session.every("units", unit, "alerts", most=most), as_json, "WHEN,TAG,ITEM,ALERT", row, "No alerts")


@click.command(short_help="Show or set the variables of a unit's instances.")
@click.argument("unit")
@click.argument("settings", metavar="[NAME=VALUE]...", nargs=-1)
@click.option("--unset", multiple=True, metavar="NAME", help="Remove this variable.")
@click.option("--item", metavar="NAME", help="Only for this item's instances.")
@_instance_options
@duration_option("--ttl", "For how long they last; by default for ever.")
@json_option
@pass_session
def env(
    session: Session,
    /,
    unit: str,
    settings: tuple[str, ...],
    unset: tuple[str, ...],
    ttl: float | None,
    as_json: bool,
    **instances: Any,
) -> None:
    """Set or remove variables, and show all that the unit has. Instances whose variables change are restarted.

    \b
    Example:
      ocistore fleet env van-17 --item app LOG_LEVEL=debug --ttl 2h
    """
    if not all("=" in each for each in settings):
        raise UsageError("write each variable as NAME=VALUE")
    found, given = session.get("units", unit, "variables"), dict(each.split("=", 1) for each in settings)
    if given or unset:
        kept = [
            each
            for each in found["variables"]
            if each["name"] not in (*given, *unset) or any(each[key] != value for key, value in instances.items())
        ]
        expiry = {"expires_at": None if ttl is None else _from_now(ttl)}
        new = [{"name": name, "value": value, **instances, **expiry} for name, value in given.items()]
        found = session.call("PUT", "units", unit, "variables", json={"variables": kept + new})
    for error in found["errors"] or ():
        session.progress.note(f"the unit has refused {error}")
    keys = "name", "value", "item", "subject", "instance", "expires_at"
    report_list(
        found["variables"],
        as_json,
        "NAME,VALUE,ITEM,SUBJECT,INSTANCE,EXPIRES",
        lambda each: [each[key] for key in keys],
        "No variables",
    )


@click.command(short_help="Print or replace an instance's state file.")
@click.argument("unit")
@click.argument("item")
@_instance_options
@click.option(
    "--put", type=click.Path(allow_dash=True), metavar="FILE", help="Replace it with this, and restart the instance."
)
@json_option
@pass_session
def state(
    session: Session, unit: str, item: str, subject: str | None, instance: int | None, put: str | None, as_json: bool
) -> None:
    """Print the server's copy of an instance's /state.dat.

    \b
    Example:
      ocistore fleet state van-17 app > state.dat
    """
    if put is not None:
        content = base64.b64encode(read_document(put, "the state")).decode()
        body = {"item": item, "subject": subject, "instance": instance, "content": content}
        report(session.call("PUT", "units", unit, "states", json=body), as_json, [f"Sent {put} to {item} on {unit}"])
        return
    subject_id = subject and session.get("subjects", subject)["id"]
    every = session.every("units", unit, "states")
    found = [
        each
        for each in every
        if each["item"] == item and subject_id in (None, each["subject"]) and instance in (None, each["instance"])
    ]
    if len(found) != 1:
        raise (
            UsageError(f"{item} has several; give --subject or --instance")
            if found
            else NotFoundError(f"{unit} has sent no state of {item}")
        )
    if as_json or sys.stdout.isatty():
        report(found[0], as_json, base64.b64decode(found[0]["content"]).decode(errors="backslashreplace").splitlines())
    else:
        sys.stdout.buffer.write(base64.b64decode(found[0]["content"]))


def _from_now(seconds: float) -> str:
    return datetime.fromtimestamp(min(max(0, time.time() + seconds), 2**33), UTC).isoformat()


def _presence(unit: Json) -> str:
    presence = "online" if unit["online_status"] == "Online" else f"offline, seen {when(unit['last_seen'])}"
    return presence + (", clock not set" if unit["has_wrong_clock"] else "")


def _item_words(item: Json) -> str:
    """Its version, and the pending one if there is more to say of that."""
    has, status = f"{item['codename']}:{item['version'] or '-'}", item["pending_item_status"]
    return has if status in (None, "INSTALLED") else f"{has} ({item['pending_version']} {batch_words(status)})"


def _details(unit: Json) -> Iterator[str]:
    facts = {
        "Unit": unit["system_uid"],
        "Status": _presence(unit),
        "Model": unit["model"],
        "Architectures": ", ".join(unit["architectures"]),
        "Sets": ", ".join(each["title"] for each in unit["unit_sets"]),
        "Certificate": f"until {unit['certificate_expires_at']}",
        "Unit configuration": ", ".join(
            f"{each['version']} {each['error'] or each['state']}" for each in unit["unit_configs"]
        ),
    }
    yield from table((key, value) for key, value in facts.items() if value)
    if items := unit["items"]:
        row = itemgetter("codename", "version", "pending_version", "pending_item_status", "error")
        yield from ("", *list_table("ITEM,VERSION,PENDING,STATUS,ERROR", map(row, items)))
    if instances := unit["instances"]:
        row = itemgetter("codename", "version", "instance", "state", "error")
        yield from ("", *list_table("ITEM,VERSION,INSTANCE,STATE,ERROR", map(row, instances)))


COMMANDS = units, unit, logs, alerts, env, state
