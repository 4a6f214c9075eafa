"""Keeps the kernel's caches in step with the store, so that a removed item's data can go."""

import time
from collections.abc import Iterable
from contextlib import suppress

import pyfuse3
import trio

from ocistore.mount.fuse.adapter import Adapter
from ocistore.mount.inodes import Anchor
from ocistore.mount.view import View, Wait
from ocistore.store.catalog import REPAIRS
from ocistore.store.store import Store

# A removed tree that is still in use, as under an overlay, is pressed again this often: the kernel does not tell us
# when that use ends, and would keep what it has cached.
_PRESS_AGAIN = 5.0


class Keeper:
    def __init__(self, store: Store, view: View, adapter: Adapter) -> None:
        self._store, self._view, self._adapter = store, view, adapter
        self._pressed: dict[int, float] = {}
        self._repairs = store.catalog.counter(REPAIRS)
        self.has_released = False

    async def look(self) -> None:
        view = self._view
        if not self._pressed and not view.inodes.loaded:
            return
        await self._adapter.wait(Wait("catalog", view.refresh))
        removed = view.tenancy.leased() - view.shown
        if self._pressed.keys() - removed:
            self.has_released = True
        self._pressed = {item_id: self._pressed.get(item_id, -_PRESS_AGAIN) for item_id in removed}
        for item_id, last in self._pressed.items():
            if time.monotonic() - last >= _PRESS_AGAIN and not view.tenancy.is_open(item_id):
                self._pressed[item_id] = time.monotonic()
                await self._press(item_id, again=last >= 0)
        repairs = await trio.to_thread.run_sync(self._store.catalog.counter, REPAIRS)
        if repairs != self._repairs:
            self._repairs = repairs
            self._store.content.cache.clear()
            if view.proven:
                view.proven.clear()
            await trio.to_thread.run_sync(_drop_pages, view.inodes.loaded)

    async def _press(self, item_id: int, *, again: bool) -> None:
        """Have the kernel drop what it only caches of an item. It keeps, and so we keep, what is really in use."""
        inodes = self._view.inodes
        anchors = [anchor for anchor in inodes.anchors.values() if anchor.item_id == item_id]
        for anchor in inodes.loaded:
            if anchor.item_id == item_id and not anchor.references:
                inodes.unload(anchor)
        if again:
            await trio.to_thread.run_sync(_drop_names, (name for anchor in anchors for name in anchor.cached_names()))
        names = [(anchor.parent.number, anchor.name) for anchor in anchors if not _superseded(anchor)]
        await trio.to_thread.run_sync(_drop_names, names)


def _superseded(anchor: Anchor) -> bool:
    """Whether the kernel has already been told of other content under this name."""
    successor = anchor.parent.children.get(anchor.name)
    return successor is not None and successor is not anchor and successor.references > 0


def _drop_names(names: Iterable[tuple[int, bytes]]) -> None:
    for parent, name in names:
        with suppress(OSError):  # The kernel has dropped it already.
            pyfuse3.invalidate_entry(parent, name)


def _drop_pages(anchors: list[Anchor]) -> None:
    for anchor in anchors:
        for number, references in enumerate(anchor.known):
            if references or not number:
                with suppress(OSError):
                    pyfuse3.invalidate_inode(anchor.inode(number))
