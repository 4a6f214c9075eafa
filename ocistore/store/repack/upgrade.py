"""Upgrading: moving plain objects into packs, a batch at a time. Between any two steps the store is whole."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, takewhile
from typing import NamedTuple

from ocistore.errors import IntegrityError, NoSpaceError, StateError
from ocistore.store.layout import Kind
from ocistore.store.marker import raise_format, store_format
from ocistore.store.repack.batch import OBJECT_OVERHEAD, PACK_OVERHEAD, half_of_the_room, repack, repacking_turn, room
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
        packed, left = pack_plain_objects(store, spare=0)
        if left:
            raise NoSpaceError(
                f"not enough space in {store.layout.root} to pack the last {len(left):,} files: "
                f"{min(left.values()) + PACK_OVERHEAD:,} bytes needed. "
                "The store works as it is; free some, and upgrade again"
            )
        compact(store, half_of_the_room(store))
    store.update_locator()
    readers = store.collector.readers()
    staying = (
        sum(readers.may_read_plain(raw) for raw, _ in store.content.objects.plain.scan()) if store.writes_packs() else 0
    )
    return Upgraded(former, packed, max(0, before - store.usage()), staying)


def pack_plain_objects(store: Store, spare: int) -> tuple[int, dict[bytes, int]]:
    """Returns how many have been packed; and those for which there is no room, with the room that each needs.

    `spare` bytes are left free. Packing what containers read frees nothing until they end, and helps only if the next
    ones need no plain object at all. So that is done whole, in half of the free space, or it waits.
    """
    waiting = _waiting(store) if store.writes_packs() else {}
    if not waiting:
        return 0, {}
    everything, readers = list(waiting), store.collector.readers()
    read = {raw: waiting.pop(raw) for raw in everything if readers.may_read_plain(raw)}
    _pack(store, waiting, spare)
    if sum(read.values()) <= room(store, half_of_the_room(store)):
        _pack(store, read, spare)
    store.content.forget()
    return sum(store.content.objects.packs.find(raw) is not None for raw in everything), waiting


def _pack(store: Store, waiting: dict[bytes, int], spare: int) -> None:
    """It takes those that it has dealt with out of `waiting`."""
    if waiting:
        with store.progress.task("packing", sum(waiting.values())) as advance:
            while batch := _next_batch(waiting, room(store, spare)):
                repack(store, batch, lambda raw: advance(waiting.pop(raw)))


def _waiting(store: Store) -> dict[bytes, int]:
    """The objects that are only plain, in the order of their layers, with the most that each takes in a pack."""
    objects = store.content.objects
    objects.packs.refresh()
    sizes = {raw: size + OBJECT_OVERHEAD for raw, size in objects.plain.scan() if not objects.packs.find(raw)}
    return {raw: sizes[raw] for raw in _objects(store) if raw in sizes} if sizes else {}


def _objects(store: Store) -> Iterator[bytes]:
    items = sorted(store.catalog.everything(), key=lambda item: item.id)
    for layer in dict.fromkeys(layer for item in items for layer in item.record.layers):
        if layer.ref[0] is Kind.OBJECT:
            yield layer.digest.raw
        elif layer.ref[0] is Kind.LAYER:
            with suppress(IntegrityError):
                yield from store.content.layer(layer.digest).objects()


def _next_batch(waiting: dict[bytes, int], free: int) -> list[bytes]:
    """As many as would fit if nothing shrank. One that is too large waits until the others have made room."""
    fitting = [raw for raw, size in waiting.items() if size <= free]
    totals = accumulate(map(waiting.__getitem__, fitting))
    return fitting[: max(1, sum(1 for _ in takewhile(lambda total: total <= min(free, _BATCH), totals)))]
