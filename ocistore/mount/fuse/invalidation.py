"""Keeps the kernel's caches in step with the store, so that a removed item's data can go."""

import time
from collections.abc import Iterable
from contextlib import suppress

import pyfuse3
import trio

from ocistore.mount.fuse.adapter import Adapter
from ocistore.mount.inodes import InodeEntry
from ocistore.mount.view import View, Wait
from ocistore.store.catalog import REPAIRS
from ocistore.store.store import Store

# A removed tree that is still in use, as under an overlay, is invalidated again this often: the kernel does not tell us
# when that use ends, and would keep what it has cached.
_INVALIDATE_AGAIN = 5.0


class Invalidator:
    def __init__(self, store: Store, view: View, adapter: Adapter) -> None:
        self._store, self._view, self._adapter = store, view, adapter
        self._invalidated: dict[int, float] = {}
        self._repairs = store.catalog.counter(REPAIRS)
        self.has_released = False

    async def look(self) -> None:
        view = self._view
        if not self._invalidated and not view.inodes.loaded:
            return
        await self._adapter.wait(Wait("catalog", view.refresh))
        removed = view.holds.leased() - view.shown
        if self._invalidated.keys() - removed:
            self.has_released = True
        self._invalidated = {item_id: self._invalidated.get(item_id, -_INVALIDATE_AGAIN) for item_id in removed}
        for item_id, last in self._invalidated.items():
            if time.monotonic() - last >= _INVALIDATE_AGAIN and not view.holds.is_open(item_id):
                self._invalidated[item_id] = time.monotonic()
                await self._invalidate(item_id, again=last >= 0)
        repairs = await trio.to_thread.run_sync(self._store.catalog.counter, REPAIRS)
        if repairs != self._repairs:
            self._repairs = repairs
            self._store.content.cache.clear()
            if view.proven:
                view.proven.clear()
            await trio.to_thread.run_sync(_drop_pages, view.inodes.loaded)

    async def _invalidate(self, item_id: int, *, again: bool) -> None:
        """Have the kernel drop what it only caches of an item. It keeps, and so we keep, what is really in use."""
        inodes = self._view.inodes
        entries = [entry for entry in inodes.entries.values() if entry.item_id == item_id]
        for entry in inodes.loaded:
            if entry.item_id == item_id and not entry.references:
                inodes.unload(entry)
        if again:
            await trio.to_thread.run_sync(_drop_names, (name for entry in entries for name in entry.cached_names()))
        names = [(entry.parent.number, entry.name) for entry in entries if not _superseded(entry)]
        await trio.to_thread.run_sync(_drop_names, names)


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
