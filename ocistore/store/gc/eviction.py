"""Deleting outdated items to make room for a write, and never in vain."""

import time
from collections.abc import Collection

from ocistore.linux.writeback import Writeback
from ocistore.progress import Progress
from ocistore.space.partition import Amount
from ocistore.store.gc.collector import LEASE_TIMEOUT, Collector
from ocistore.store.gc.lifecycle import Lifecycle
from ocistore.store.layout import Layout, Ref
from ocistore.store.locks import Leases
from ocistore.store.records import Item


class EvictionQueue:
    """The outdated items, oldest first, as an allocator's `Evictor` for one write.

    An item's data may be in use with no file open, as when a process's working directory is in it. That shows only as
    a lease which the mount daemon cannot end. Deleting such an item would free nothing, so it is passed over.
    """

    def __init__(
        self, layout: Layout, lifecycle: Lifecycle, collector: Collector, progress: Progress, keep: Collection[Ref]
    ) -> None:
        """`keep` is what the write will reuse."""
        self._layout, self._lifecycle, self._collector, self._progress = layout, lifecycle, collector, progress
        self._keep = keep
        self._weighed: list[Item] = []
        self._busy: set[int] = set()

    def gains(self) -> list[Amount]:
        self._lifecycle.drop_lapsed()
        self._collector.forget_removed()
        self._weighed = self._queue()
        return self._collector.sweep(self._weighed, for_write=self._keep).gains

    def evict(self, count: int) -> None:
        chosen = self._weighed[:count]
        with Leases(self._layout) as leases:
            if busy := self._wait_for_leases(leases, chosen):
                self._busy |= busy
                return
            deleted = self._lifecycle.delete(lambda: chosen if self._queue()[:count] == chosen else [])
        for item in deleted:
            self._progress.note(f"evicted {item.name}, which was outdated, to make room")
        self._collector.collect(deleted, for_write=self._keep)
        with Writeback(self._layout.root) as writeback:
            writeback.sync()  # Some filesystems show freed blocks only then.

    def _queue(self) -> list[Item]:
        return [retention.item for retention in self._lifecycle.queue() if retention.item.id not in self._busy]

    def _wait_for_leases(self, leases: Leases, items: list[Item]) -> set[int]:
        """Ask for the leases on the items to end, and bar new ones. Returns the ids of those that are still leased."""
        deadline = time.monotonic() + LEASE_TIMEOUT
        while (in_the_way := self._collector.bar_leases(leases, items)) and time.monotonic() < deadline:
            for leased in in_the_way.values():
                for data in leased:
                    leases.ask_for_release(data)
            time.sleep(0.02)
        return set(in_the_way)
