"""Freeing space: garbage, the leftovers of dead processes, and the data of deleted items."""

import time
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

from ocistore.progress import Progress
from ocistore.space.partition import Amount
from ocistore.store.catalog import LINGERING, USAGE, Catalog
from ocistore.store.content.reader import ContentStore
from ocistore.store.gc.lifecycle import Lifecycle
from ocistore.store.gc.mark import GARBAGE, KEPT, Reachability
from ocistore.store.gc.readers import Readers
from ocistore.store.gc.sweep import Sweeper
from ocistore.store.health.damage import damage_to, known_damage, record_damage
from ocistore.store.layout import Layout, Ref
from ocistore.store.locks import Leasable, Leases, sweeping
from ocistore.store.records import Item
from ocistore.store.write import staging

LEASE_TIMEOUT = 2.0
"""How long a mount daemon gets, in seconds, to make the kernel forget an item's tree."""


class Sweep(NamedTuple):
    """What a pass over all stored files has found."""

    garbage: int
    """Bytes that nothing refers to."""
    gains: list[Amount]
    """What deleting each candidate would free, once those before it are gone."""


class Collector:
    """The garbage collector: it marks the files that the catalog and live transactions name, and sweeps the rest."""

    def __init__(self, layout: Layout, catalog: Catalog, lifecycle: Lifecycle, progress: Progress) -> None:
        self._layout, self._catalog, self._lifecycle, self._progress = layout, catalog, lifecycle, progress
        self._content = ContentStore(layout)

    def collect(self, deleted: Sequence[Item] = (), *, for_write: Collection[Ref] | None = None) -> int:
        """Free the data of items that have just been deleted, and all other garbage. Returns the bytes freed."""
        deadline = time.monotonic() + LEASE_TIMEOUT
        self.forget_removed()
        while any(self._catalog.by_id(item.id) for item in deleted) and time.monotonic() < deadline:
            time.sleep(0.02)
            self.forget_removed()
        freed = self.sweep(for_write=for_write).garbage
        self._catalog.replenish()
        return freed

    def forget_removed(self) -> bool:
        """Drop the rows of removed items that nothing uses. Returns whether there were any."""

        def forget(leases: Leases) -> bool:
            removed = self._unheld_removed()
            leased = self.bar_leases(leases, removed)
            free = [item.id for item in removed if item.id not in leased]
            self._catalog.forget(free)
            return bool(free)

        if not self._catalog.removed():
            return False
        with Leases(self._layout) as leases:
            # In one transaction, or two processes could each leave a shared layer to the item that the other drops.
            return self._catalog.atomically(partial(forget, leases))

    def bar_leases(self, leases: Leases, going: Sequence[Item]) -> dict[int, list[Leasable]]:
        """Keep anyone from leasing the items' data. Returns, by item, the leases that are in the way of that."""
        ids = {item.id for item in going}
        staying = {ref for item in self._catalog.everything() if item.id not in ids for ref in item.record.refs()}
        in_the_way = {}
        for item in reversed(going):
            own: list[Leasable] = [item.id, *(ref for ref in item.record.refs() if ref not in staying)]
            if leased := [data for data in own if not leases.bar_leases(data)]:
                in_the_way[item.id] = leased
                staying.update(item.record.refs())
        return in_the_way

    def would_free(self, items: Sequence[Item]) -> int:
        """What `collect` would free after the items were deleted."""
        found = self.sweep([*items, *self._unheld_removed()], dry_run=True)
        return found.garbage + sum(gain.bytes for gain in found.gains)

    def sweep(
        self, candidates: Sequence[Item] = (), *, for_write: Collection[Ref] | None = None, dry_run: bool = False
    ) -> Sweep:
        """Delete the garbage, count what stays, and weigh the candidates.

        `for_write` says that a write is short of room, and what it will reuse.
        """
        with sweeping(self._layout):
            # Claims first: a transaction drops them only after it has committed its rows.
            claims, dead = staging.survey(self._layout)
            reachable = Reachability(self._content, making_room=for_write is not None)
            reachable.mark([*claims, *(for_write or ())], KEPT)
            self._mark_items(reachable, candidates)
            sweeper = Sweeper(self._content, reachable, self.readers(), dry_run=dry_run)
            sweeper.run()
            garbage = sweeper.sizes.pop(GARBAGE, 0) + sum(map(staging.size, dead))
            if not dry_run:
                self._report(reachable.unreadable)
                self._recount(sweeper.sizes.total(), sweeper.lingering)
                for directory in dead:  # Last, since a dead directory is what tells the next import to sweep.
                    staging.discard(directory)
        self._content.forget()
        return Sweep(
            garbage, [Amount(sweeper.sizes[number], sweeper.files[number]) for number in range(len(candidates))]
        )

    def readers(self) -> Readers:
        return Readers(self._content, self._lifecycle)

    def _mark_items(self, reachable: Reachability, candidates: Sequence[Item]) -> None:
        going = {item.id for item in candidates}
        for item in self._catalog.everything():
            if item.id not in going:
                reachable.mark_item(item.record, KEPT)
        for number in reversed(range(len(candidates))):  # A shared file is freed by the last of its users to go.
            reachable.mark_item(candidates[number].record, number)

    def _report(self, unreadable: set[Ref]) -> None:
        items = self._catalog.items() if unreadable else []
        found = {item: damage_to(ref) for item in items for ref in unreadable.intersection(item.record.refs())}
        record_damage(self._catalog, {item.id: damage for item, damage in found.items()} | known_damage(self._catalog))
        for item in found:
            self._progress.note(
                f"{item.name} is damaged, and until it is mended or removed only eviction frees content"
            )

    def _recount(self, used: int, lingering: int) -> None:
        used += sum(directory.trim() for directory in self._content.directories.values())
        for name, value in ((USAGE, used), (LINGERING, lingering)):
            if change := value - self._catalog.counter(name):
                self._catalog.count(name, change)

    def _unheld_removed(self) -> list[Item]:
        return [
            retention.item for retention in self._lifecycle.retentions(self._catalog.removed()) if not retention.holds
        ]
