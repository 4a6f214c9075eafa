"""Making the kernel forget what it has cached, so that the data of a removed or an outdated item can go."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress

import pyfuse3
import trio

from ocistore.mount.control import repairs_flag
from ocistore.mount.fuse.adapter import Adapter
from ocistore.mount.inodes import InodeEntry
from ocistore.mount.view import View, Wait
from ocistore.store.catalog import REPAIRS
from ocistore.store.locks import Leasable
from ocistore.store.store import Store

# A removed tree that is still in use, as under an overlay, is invalidated again this often: the kernel does not tell us
# when that use ends, and would keep what it has cached.
_AGAIN = 5.0


class Invalidator:
    """The part of a mount that keeps the kernel's caches in step with the store. Call `look` every so often."""

    def __init__(self, store: Store, view: View, adapter: Adapter, point: str, number: int) -> None:
        """`number` is that of the mount."""
        self._store, self._view, self._adapter, self._point = store, view, adapter, os.fsencode(point)
        self._invalidated: dict[Leasable, float] = {}
        """When each owner that has been removed was last invalidated."""
        self._offered: set[Leasable] = set()
        """The owners that have been invalidated for the eviction under way."""
        self._number, self._repairs, self._written = number, 0, -1
        self.has_released = False
        """Set when the lease on something removed has ended, whose data may now be garbage."""

    async def look(self) -> None:
        await self._follow_repairs()
        if not self._invalidated and not self._view.inodes.loaded:
            self._offered.clear()
            return
        await self._adapter.wait(Wait("catalog", self._view.refresh))
        await self._follow_removals()
        await self._follow_evictions()

    async def _follow_removals(self) -> None:
        view = self._view
        removed = {owner for owner in view.holds.leased() if not view.namespace.has(owner)}
        if self._invalidated.keys() - removed:
            self.has_released = True
        self._invalidated = {owner: self._invalidated.get(owner, -_AGAIN) for owner in removed}
        for owner, last in self._invalidated.items():
            if time.monotonic() - last >= _AGAIN and not view.holds.is_open(owner):
                self._invalidated[owner] = time.monotonic()
                await self._invalidate(owner, again=last >= 0)

    async def _follow_evictions(self) -> None:
        """An eviction must know beforehand whether an item's data would go. Only the kernel can tell, by forgetting."""
        holds = self._view.holds
        wanted = {owner for owner in holds.wanted_back() if not holds.is_open(owner)}
        new, self._offered = wanted - self._offered, wanted
        for owner in new:
            entries = await self._invalidate(owner, again=False)
            await trio.sleep(0.05)  # For the kernel to forget.
            # What it has kept is in use, and now has no path. Looking it up gives it its path back.
            paths = [self._point + entry.path for entry in entries if entry.tree and entry.references]
            await trio.to_thread.run_sync(_look_up, paths, abandon_on_cancel=True)

    async def _follow_repairs(self) -> None:
        """With nothing loaded it goes by the catalog's time, so that an idle daemon does next to nothing."""
        written = self._store.catalog.last_written()
        if written == self._written and not self._view.inodes.loaded:
            return
        repairs = await trio.to_thread.run_sync(self._store.catalog.counter, REPAIRS)
        if repairs != self._repairs:
            self._view.forget_content()
            await trio.to_thread.run_sync(_drop_pages, self._view.inodes.loaded)
            self._view.holds.set_flag(repairs_flag(self._number, repairs))
        self._repairs, self._written = repairs, written

    async def _invalidate(self, owner: Leasable, *, again: bool) -> list[InodeEntry]:
        """Have the kernel drop what it only caches of an owner. It keeps, and so we keep, what is really in use."""
        inodes = self._view.inodes
        entries = [entry for entry in inodes.entries.values() if entry.owner == owner]
        for entry in inodes.loaded:
            if entry.owner == owner and not entry.references:
                inodes.unload(entry)
        if again:
            await trio.to_thread.run_sync(_drop_names, (name for entry in entries for name in entry.cached_names()))
        names = [(entry.parent.number, entry.name) for entry in entries if not _superseded(entry)]
        await trio.to_thread.run_sync(_drop_names, names)
        return entries


def _look_up(paths: list[bytes]) -> None:
    for path in paths:
        with suppress(OSError):
            os.lstat(path)


def _superseded(entry: InodeEntry) -> bool:
    """Whether the kernel has already been told of other content under this name."""
    successor = entry.parent.children.get(entry.name)
    return successor is not None and successor is not entry and successor.references > 0


def _drop_names(names: Iterable[tuple[int, bytes]]) -> None:
    for parent, name in names:
        with suppress(OSError):  # The kernel has dropped it already.
            pyfuse3.invalidate_entry(parent, name)


def _drop_pages(entries: list[InodeEntry]) -> None:
    for entry in entries:
        for number, references in enumerate(entry.known):
            if references or not number:
                with suppress(OSError):
                    pyfuse3.invalidate_inode(entry.inode(number))
