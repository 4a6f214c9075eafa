"""Commands about what stays on the disk, and what goes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from ocistore.cli.options import item_argument, json_option, pass_store
from ocistore.cli.output import plural, report, size, table

if TYPE_CHECKING:
    from ocistore.api.item import Item
    from ocistore.api.store import Store
    from ocistore.api.values import PartitionAlert, PartitionUsage, Upgrade, Usage

_items = item_argument("items", metavar="ITEM...", nargs=-1, required=True)


def _report_items(verb: str, items: list[Item], as_json: bool) -> None:
    states = (", ".join(item.holds) or item.state for item in items)
    report(
        items,
        as_json,
        (
            f"{verb} {item}" + f" (now {state})" * (state != verb.lower())
            for item, state in zip(items, states, strict=True)
        ),
    )


@click.command()
@_items
@json_option
@pass_store
def pin(store: Store, items: tuple[str, ...], as_json: bool) -> None:
    """Keep items, however long they go unused.

    \b
    Example:
      ocistore pin debian:12
    """
    _report_items("Pinned", store.pin(*items), as_json)


@click.command()
@_items
@json_option
@pass_store
def unpin(store: Store, items: tuple[str, ...], as_json: bool) -> None:
    """Let pinned items age again.

    \b
    Example:
      ocistore unpin debian:12
    """
    _report_items("Unpinned", store.unpin(*items), as_json)


@click.command(short_help="Mark items as outdated; they stay usable until they must go.")
@_items
@json_option
@pass_store
def retire(store: Store, items: tuple[str, ...], as_json: bool) -> None:
    """Mark items as outdated. They stay usable, for a rollback, until their TTL ends or their space is needed.

    \b
    Example:
      ocistore retire app:1.0
    """
    _report_items("Retired", store.retire(*items), as_json)


@click.command(short_help="Delete expired items, and free all that is not needed.")
@click.option("--dry-run", is_flag=True, help="Only say what would go.")
@json_option
@pass_store
def gc(store: Store, dry_run: bool, as_json: bool) -> None:
    """Delete expired items and all that nothing refers to; compact packs.

    \b
    Example:
      ocistore gc --dry-run
    """
    result = store.gc(dry_run=dry_run)
    deleted, freed = ("Would delete", "Would free") if dry_run else ("Deleted", "Freed")
    report(result, as_json, [*(f"{deleted} {item}" for item in result.items), f"{freed} {size(result.freed)}"])


@click.command(short_help="Compress a store of the first release, in place.")
@json_option
@pass_store
def upgrade(store: Store, as_json: bool) -> None:
    """Bring the store to the present disk format, which compresses its files into packs.

    It can be interrupted, and containers keep running. The first release cannot open the store afterwards.

    \b
    Example:
      ocistore upgrade
    """
    result = store.upgrade()
    report(result, as_json, _upgrade_lines(result))


def _upgrade_lines(result: Upgrade) -> Iterator[str]:
    if result.former_format == result.format:
        yield f"The store is of format {result.format} already"
    else:
        yield f"Upgraded the store from format {result.former_format} to {result.format}"
    if result.packed:
        yield f"Packed {plural(result.packed, 'file')}, and freed {size(result.freed)}"
    if result.in_use:
        yield f"Kept {plural(result.in_use, 'plain file')} until the containers that are running have ended"


@click.command()
@json_option
@pass_store
def df(store: Store, as_json: bool) -> None:
    """Show space by partition, and what sharing saves.

    \b
    Example:
      ocistore df
    """
    usage = store.usage()
    report(usage, as_json, _usage_lines(usage))


def _usage_lines(usage: Usage) -> Iterator[str]:
    yield from table([("PARTITION", "SIZE", "FREE", "RESERVED", "USED FOR"), *map(_partition_row, usage.partitions)])
    yield ""
    limit = "" if usage.limit is None else f" of a limit of {size(usage.limit)}"
    yield from table(
        [
            ("Store", f"{size(usage.used)}{limit}, for {plural(usage.items, 'item')}"),
            ("Saved by sharing", size(usage.saved)),
            ("Evictable", f"{size(usage.evictable)}, from {plural(usage.outdated, 'outdated item')}"),
            ("Garbage", size(usage.garbage)),
            *((f"Alert on {alert.name}", _alert_state(alert)) for alert in usage.alerts),
        ]
    )


def _alert_state(alert: PartitionAlert) -> str:
    if alert.usage is None:
        return "the settings know no such partition"
    thresholds = f"rises at {alert.max_threshold:.0%}, falls below {alert.min_threshold:.0%}"
    return f"{'RAISED' if alert.raised else 'quiet'}: {alert.usage:.0%} full ({thresholds})"


def _partition_row(partition: PartitionUsage) -> tuple[str, ...]:
    sizes = map(size, (partition.total, partition.free, partition.reserved))
    return partition.mount_point, *sizes, ", ".join(partition.directories)


COMMANDS = pin, unpin, retire, gc, upgrade, df
