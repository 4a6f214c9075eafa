"""Which items have the layers that containerd asks for, and holding them for it.

containerd names a layer with all that lies under it, by their ChainID. We call that a *chain*.
"""

import os
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from ocistore.spec.digest import Digest
from ocistore.store.catalog import SNAPSHOTS
from ocistore.store.health.damage import known_damage
from ocistore.store.records import Changes, Item, Stack, chain_digests
from ocistore.store.store import Store


class Chain(NamedTuple):
    """The lower part of an item's stack, or all of it."""

    item: Item
    stack: Stack
    is_damaged: bool


class Chains:
    """The chains that a store has, for one directory of snapshots. One thread at a time may use it."""

    def __init__(self, store: Store, directory: str) -> None:
        self._store, self._catalog, self._directory = store, store.catalog, directory
        self._revision: object = None
        self._found: dict[Digest, list[Chain]] = {}

    def has_whole(self, digest: Digest) -> bool:
        return any(not each.is_damaged and not each.item.removed for each in self._all().get(digest, ()))

    def find(self, digests: Iterable[Digest]) -> dict[Digest, Chain]:
        """Those that the store has, each in the item that is held for it unless that is damaged."""
        held, found = self._notes().get(self._directory, ()), self._all()
        return {
            digest: min(found[digest], key=lambda each: (each.is_damaged, each.item.id not in held, each.item.id))
            for digest in digests
            if digest in found
        }

    def are_held(self, chains: Iterable[Chain]) -> bool:
        return set(self._notes().get(self._directory, ())).issuperset(each.item.id for each in chains)

    def hold(self, digests: Collection[Digest]) -> None:
        """Hold items that have these chains, and no others. A base that many share is held in one of them alone."""

        def change() -> bool:
            notes, after = self._notes(), set[int]()
            before = set(notes.get(self._directory, ()))
            for options in sorted(filter(None, map(self._all().get, digests)), key=lambda each: -len(each[0].stack)):
                if after.isdisjoint(each.item.id for each in options):
                    after.add(min(options, key=lambda each: _preference(each, before)).item.id)
            every = notes | {self._directory: sorted(after)}
            if (kept := {place: ids for place, ids in every.items() if ids and os.path.isdir(place)}) != notes:
                self._catalog.commit({}, Changes(notes={SNAPSHOTS: kept}))
                self._catalog.use(list(after ^ before))
            return bool(before - after)

        if self._catalog.atomically(change):
            self._store.tidy()

    def _notes(self) -> dict[str, list[int]]:
        return self._catalog.note(SNAPSHOTS) or {}

    def _all(self) -> dict[Digest, list[Chain]]:
        if (revision := self._catalog.revision()) != self._revision:
            self._found, self._revision = {}, None
            for digest, chain in self._read():
                self._found.setdefault(digest, []).append(chain)
            self._revision = revision
        return self._found

    def _read(self) -> Iterator[tuple[Digest, Chain]]:
        damaged = known_damage(self._catalog)
        for item in self._catalog.everything():
            for stack in (image.stack for image in item.record.images if image.has_tree):
                for depth, digest in enumerate(chain_digests(stack), 1):
                    yield digest, Chain(item, stack[:depth], item.id in damaged)


def _preference(chain: Chain, held: set[int]) -> tuple[bool, bool, bool, int]:
    """The lowest is best. Among equals that is the newest item, which would be the last to be outdated."""
    return chain.is_damaged, chain.item.removed, chain.item.id not in held, -chain.item.id
