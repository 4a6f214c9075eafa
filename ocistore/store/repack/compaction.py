"""Compacting: rewriting the packs that are mostly dead, damaged in their tables, or too many."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from ocistore.errors import IntegrityError
from ocistore.linux.loop import is_attached
from ocistore.space.partition import disk_bytes
from ocistore.store.layout import Kind
from ocistore.store.packs.pack import Pack
from ocistore.store.records import Layer
from ocistore.store.repack.batch import OBJECT_OVERHEAD, PACK_OVERHEAD, repack, room
from ocistore.store.store import Store

MOST_PACKS_IN_A_TREE = 16
_SMALL, _MOST_SMALL = 1 << 20, 32


class _LivePack(NamedTuple):
    """A pack, and those of its objects that are read from it."""

    pack: Pack
    rows: list[int]
    size: int
    """About what those would take in a new pack."""

    def objects(self) -> Iterator[bytes]:
        return map(self.pack.table.digest, self.pack.in_stored_order(self.rows))

    def is_mostly_dead(self) -> bool:
        """Holes do not count: they cost nothing, and rewriting wears the flash. A mounted pack could not go anyway."""
        path = self.pack.path
        return 2 * self.size + PACK_OVERHEAD < disk_bytes(os.stat(path)) and not is_attached(path)


def compact(store: Store, spare: int) -> None:
    """Rewrite packs that are mostly dead, damaged or too many.

    Do what leaves `spare` bytes free. Call it after a sweep, in the turn for repacking.
    """
    tried: set[str] = set()
    while group := _next_group(store, tried, spare):
        tried.update(each.pack.path for each in group)
        repack(store, (raw for each in reversed(group) for raw in each.objects()))


def _next_group(store: Store, tried: set[str], spare: int) -> list[_LivePack]:
    """Packs to rewrite as one. Mending one may take all of the free space."""
    packs, free = _live_packs(store), room(store, spare)
    untried = sorted((each for each in packs if each.pack.path not in tried), key=lambda each: each.size)
    for each in untried:
        if each.size <= free and each.is_mostly_dead():
            return [each]
        if not each.pack.is_mountable():
            if each.size <= free + spare:
                return [each]
            tried.add(each.pack.path)
            store.progress.note(
                f"mending {each.pack.path} takes {each.size + PACK_OVERHEAD:,} free bytes; "
                "until then, what is in it runs on the FUSE engine"
            )
    for crowd in _crowds(store, packs, untried):
        fitting = sum(total <= free for total in accumulate(each.size for each in crowd))
        if fitting > 1:
            return sorted(crowd[:fitting], key=lambda each: each.pack.path, reverse=True)
    return []


def _live_packs(store: Store) -> list[_LivePack]:
    store.content.forget()
    packs, found, in_newer = list(store.content.objects.packs), [], set[bytes]()
    for pack in packs:
        rows = [row for row, raw in enumerate(pack.table.digests()) if not pack.dead[row] and raw not in in_newer]
        if len(rows) == len(pack.table):
            size = pack.table.positions[-1]
        else:
            size = sum(map(pack.table.shares().__getitem__, rows))
        found += [_LivePack(pack, rows, size + OBJECT_OVERHEAD * len(rows))] if rows else []
        if pack is not packs[-1]:
            in_newer.update(pack.table.digests())
    return found


def _crowds(store: Store, packs: list[_LivePack], untried: list[_LivePack]) -> Iterator[list[_LivePack]]:
    """Groups that should be merged, each the smallest first. A tree's is large enough not to be needed again soon."""
    if len(small := [each for each in untried if each.size < _SMALL]) > _MOST_SMALL:
        yield small
    if len(packs) <= MOST_PACKS_IN_A_TREE:
        return
    homes = {each.pack.table.digest(row): each.pack.path for each in packs for row in each.rows}

    @cache
    def packs_of(layer: Layer) -> set[str | None]:
        with suppress(IntegrityError):
            if layer.ref[0] is Kind.LAYER:
                return set(map(homes.get, store.content.layer(layer.digest).objects())) - {None}
        return set()

    for stack in {image.stack for item in store.catalog.items() for image in item.record.images}:
        if len(needed := set().union(*map(packs_of, stack))) > MOST_PACKS_IN_A_TREE:
            yield [each for each in untried if each.pack.path in needed][: len(needed) - MOST_PACKS_IN_A_TREE // 2]
