"""Upgrading: moving plain objects into packs, a batch at a time. Between any two steps the store is whole."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, takewhile
from typing import NamedTuple

from ocistore.errors import IntegrityError, NoSpaceError, StateError
from ocistore.store.layout import Kind
from ocistore.store.marker import raise_format, store_format
from ocistore.store.repack.batch import OBJECT_OVERHEAD, PACK_OVERHEAD, repack, repacking_turn
from ocistore.store.repack.compaction import compact
from ocistore.store.store import Store

_BATCH = 256 << 20  # An interruption loses no more work than this.


class Upgraded(NamedTuple):
    """What an upgrade has done."""

    former_format: int
    packed: int
    """How many objects."""
    freed: int
    in_use: int
    """How many plain objects stay for now, since containers may be reading them."""


def upgrade(store: Store) -> Upgraded:
    """Raise the store's format, and pack its plain objects. It goes on where an earlier one was cut off."""
    store.layout.require_writable()
    with store.leases() as leases:
        if leases.is_served_by_older_release():
            raise StateError("a mount daemon of an older release is running, which cannot read packs; restart it first")
    with repacking_turn(store, wait=True):
        store.collector.sweep()
        former, before = store_format(store.layout), store.usage()
        raise_format(store.layout)
        packed, left = pack_plain_objects(store)
        in_use = store.collector.read_as_plain()
        if stuck := [size for raw, size in left.items() if raw not in in_use]:
            raise NoSpaceError(
                f"not enough space in {store.layout.root} to pack the last {len(stuck):,} files: "
                f"{min(stuck) + PACK_OVERHEAD:,} bytes needed. The store works as it is; free some, and upgrade again"
            )
        compact(store)
    store.update_locator()
    staying = sum(raw in in_use for raw, _ in store.content.objects.plain.scan()) if store.writes_packs() else 0
    return Upgraded(former, packed, max(0, before - store.usage()), staying)


def pack_plain_objects(store: Store) -> tuple[int, dict[bytes, int]]:
    """Returns how many have been packed; and those for which there is no room, with the room that each needs."""
    waiting = _waiting(store) if store.writes_packs() else {}
    if not waiting:
        return 0, {}
    everything = list(waiting)
    with store.progress.task("packing", sum(waiting.values())) as advance:
        while batch := _next_batch(store, waiting):
            repack(store, batch, lambda raw: advance(waiting.pop(raw)))
    store.content.forget()
    return sum(store.content.objects.packs.find(raw) is not None for raw in everything), waiting


def _waiting(store: Store) -> dict[bytes, int]:
    """The objects that are only plain, with the most that each takes in a pack.

    They are in the order of their layers. Those that containers read come last, since packing them frees nothing yet.
    """
    objects = store.content.objects
    objects.packs.refresh()
    sizes = {raw: size + OBJECT_OVERHEAD for raw, size in objects.plain.scan() if not objects.packs.find(raw)}
    if not sizes:
        return {}
    wanted, in_use = dict.fromkeys(filter(sizes.__contains__, _objects(store))), store.collector.read_as_plain()
    return {raw: sizes[raw] for raw in sorted(wanted, key=lambda raw: raw in in_use)}


def _objects(store: Store) -> Iterator[bytes]:
    items = sorted(store.catalog.everything(), key=lambda item: item.id)
    for layer in dict.fromkeys(layer for item in items for layer in item.record.layers):
        if layer.ref[0] is Kind.OBJECT:
            yield layer.digest.raw
        elif layer.ref[0] is Kind.LAYER:
            with suppress(IntegrityError):
                yield from store.content.layer(layer.digest).objects()


def _next_batch(store: Store, waiting: dict[bytes, int]) -> list[bytes]:
    """As many as would fit if nothing shrank. One that is too large waits until the others have made room."""
    room = store.space["images"].headroom().bytes - PACK_OVERHEAD
    fitting = [raw for raw, size in waiting.items() if size <= room]
    totals = accumulate(map(waiting.__getitem__, fitting))
    return fitting[: max(1, sum(1 for _ in takewhile(lambda total: total <= min(room, _BATCH), totals)))]
