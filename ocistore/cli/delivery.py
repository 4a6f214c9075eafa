"""Commands for AosCore's delivery: applying a desired status, reporting on it, and publishing one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.options import (
    access_options,
    complete_item,
    image_key_options,
    item_argument,
    json_option,
    key_options,
    pass_store,
    platform_option,
)
from ocistore.cli.output import plural, report, size, table

if TYPE_CHECKING:
    from ocistore.api.store import Store
    from ocistore.api.values import Update

_FILE = click.Path(readable=False)


@click.command(short_help="Bring the store to a desired status.")
@click.argument("source", metavar="[FILE]", required=False, type=_FILE)
@key_options
@click.option("--blob-urls", type=_FILE, metavar="FILE", help="Protocol 7: the blobUrls replies.")
@click.option(
    "--registry", metavar="REF", help="Protocol 7: a repository with the blobs; {id} stands for an item's id."
)
@click.option("--allow-unsigned", is_flag=True, help="Also install what has no signature.")
@click.option("--trigger", is_flag=True, help="Install what waits for a trigger.")
@click.option("--retry", is_flag=True, help="Try again what has failed its trial.")
@click.option("--dry-run", is_flag=True, help="Only show the plan, and the space that it needs.")
@image_key_options
@access_options
@json_option
@pass_store
def apply(store: Store, /, source: str | None, as_json: bool, **options: Any) -> None:
    """Download, verify and install what the desired status in FILE lists, and retire what it no longer does.

    FILE may be a URL. With no FILE, the update under way goes on.

    \b
    Examples:
      ocistore apply desired-status.json --ca ca.pem --key unit.key
      ocistore apply --trigger
    """
    update = store.apply(source, **options)
    report(update, as_json, _plan(update) if options["dry_run"] else _result(update))


def _plan(update: Update) -> Iterator[str]:
    for verb, items in (("install", update.install), ("keep", update.keep), ("retire", update.retire)):
        yield from (f"Would {verb} {item}" for item in items)
    yield from (f"Would not try {item} again; --retry does" for item in update.refused)
    yield f"Needs {size(update.download)} for downloads, and room to unpack them; {size(update.free)} is free"
    if update.waiting:
        yield f"Would wait for {update.waiting}"


def _result(update: Update) -> Iterator[str]:
    yield from (f"{'Downloaded' if item in update.postponed else 'Installed'} {item}" for item in update.install)
    yield from (f"Retired {item}" for item in update.retire if item not in update.postponed)
    yield from (f"Left out {item}, which has been rolled back; --retry tries it again" for item in update.refused)
    if update.waiting:
        yield f"The rest is waiting for {update.waiting}"
    elif not update.refused:
        yield "The store is at the desired status"


@click.command()
@json_option
@pass_store
def status(store: Store, as_json: bool) -> None:
    """Show the unit status; with --json, as AosCore reports it.

    \b
    Example:
      ocistore status --json
    """
    found = store.status()
    rows = [(item.codename or item.name, item.version, item.type, item.state, item.error or "") for item in found.items]
    lines = table([("NAME", "VERSION", "TYPE", "STATE", "ERROR"), *rows]) if rows else ["No items are desired"]
    notes = [f"Waiting for {found.waiting}"] if found.waiting else []
    if found.on_trial:
        notes.append(f"On trial: {', '.join(found.on_trial)}")
    if found.error and not any(item.error for item in found.items):
        notes.append(f"The update has failed: {found.error}")
    report(found.document, as_json, [*lines, *notes])


@click.command(short_help="Write signed, encrypted packages and their desired status.")
@item_argument("items", metavar="ITEM...", nargs=-1, required=True)
@click.option("--to", required=True, type=_FILE, metavar="DIR", help="Where they go.")
@click.option("--key", required=True, type=_FILE, metavar="PEM", help="The signing key.")
@click.option(
    "--chain", required=True, multiple=True, type=_FILE, metavar="PEM", help="Its certificate, and intermediates."
)
@click.option("--unit", "units", required=True, multiple=True, type=_FILE, metavar="PEM", help="A unit's certificate.")
@click.option("--url", default="", metavar="URL", help="Where DIR will be served, if not beside the desired status.")
@click.option(
    "--delta-from", metavar="OLD", multiple=True, shell_complete=complete_item, help="Also write deltas from this item."
)
@click.option("--include", type=_FILE, metavar="FILE", help="JSON with instances, schedules or a unitConfig to add.")
@click.option("--sequence", type=int, metavar="N", help="The signed sequence number, if not the time in milliseconds.")
@platform_option
@json_option
@pass_store
def publish(store: Store, /, items: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Write the items as signed, encrypted packages, and for each unit the signed desired status that `apply` takes.

    Any static web server can serve DIR. A unit that has OLD downloads only a delta. --chain, --unit and --delta-from
    can be repeated.

    \b
    Example:
      ocistore publish app:1.1 --delta-from app:1.0 --to www --key signer.key --chain signer.pem --unit unit.pem
    """
    published = store.publish(*items, **options)
    lines = [
        f"Wrote {plural(len(published.packages), 'package')}",
        *(f"Wrote {path}" for path in published.desired_statuses),
    ]
    report(published, as_json, lines)


COMMANDS = apply, status, publish
