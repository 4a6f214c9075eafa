"""Commands that compare items, make deltas and export."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.options import access_options, complete_item, item_argument, json_option, pass_store, platform_option
from ocistore.cli.output import report, size

if TYPE_CHECKING:
    from ocistore.api.store import Store
    from ocistore.api.values import Change, Written


@click.command(short_help="List the paths that differ between two items.")
@item_argument("old")
@item_argument("new")
@click.option("--times", is_flag=True, help="Also list paths that differ only in their time.")
@platform_option
@json_option
@pass_store
def diff(store: Store, old: str, new: str, times: bool, platform: str | None, as_json: bool) -> None:
    """List the paths that were added (A), deleted (D) or modified (M).

    \b
    Example:
      ocistore diff app:1.0 app:1.1
    """
    changes = store.diff(old, new, times=times, platform=platform)
    report(changes, as_json, map(_change_line, changes))


def _change_line(change: Change) -> str:
    return f"{change.kind[0].upper()} {change.path}" + (f"  ({', '.join(change.aspects)})" if change.aspects else "")


@click.command(short_help="Write the update from one item to another.")
@item_argument("old")
@item_argument("new")
@click.argument("file", type=click.Path(readable=False))
@click.option("--format", type=click.Choice(["patch", "aos"]), default="patch", help="aos: for a stock AosCore unit.")
@platform_option
@json_option
@pass_store
def delta(store: Store, old: str, new: str, file: str, format: str, platform: str | None, as_json: bool) -> None:
    """Write FILE, which `ocistore import FILE` turns into NEW in any store that has OLD.

    A patch holds only the changed bytes of changed files. An AosCore increment is a SquashFS of whole changed files.

    \b
    Examples:
      ocistore delta app:1.0 app:1.1 app-1.1.delta
      ocistore delta rootfs:5.0.0 rootfs:5.1.0 increment.squashfs --format aos
    """
    report_written(store.delta(old, new, file, format=format, platform=platform), as_json)


@click.command(short_help="Write an item out (also: push).")
@item_argument("item")
@click.argument("destination", metavar="DEST")
@platform_option
@click.option(
    "--delta-from", metavar="OLD", multiple=True, shell_complete=complete_item, help="Also push a delta from this item."
)
@click.option("--sign-key", type=click.Path(readable=False), metavar="PEM", help="Sign what is pushed, as cosign does.")
@access_options
@json_option
@pass_store
def export(store: Store, /, item: str, destination: str, as_json: bool, **options: Any) -> None:
    """Write ITEM to DEST.

    As an image: docker://REF, oci:DIR[:TAG], oci-archive:FILE[:TAG] or docker-archive:FILE[:REF]. The tag defaults to
    the item's version. As its merged tree: tar:FILE or squashfs:FILE. A FILE of - is standard output.

    \b
    Examples:
      ocistore push app:1.1 docker://registry.example.com/app --delta-from app:1.0
      ocistore export app:1.1 docker-archive:- | podman load
      ocistore export rootfs:5.1.0 squashfs:rootfs.img
    """
    report_written(store.export(item, destination, **options), as_json)


def report_written(written: Written, as_json: bool) -> None:
    if written.size is not None:  # Otherwise it went down a pipe, which may be standard output.
        report(written, as_json, [f"Wrote {written.destination} ({size(written.size)})"])


COMMANDS = export, diff, delta
