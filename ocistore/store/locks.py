"""What running processes have claimed. These are locks, so they need no disk space and lapse with their process.

An item has two. While it is *open*, it is held: it keeps its name. While it is *leased*, it may lose its name, but
its data stays.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ocistore.linux.locks import LockFile, locked
from ocistore.store.layout import Layout

_SWEEP = 0
_DAEMONS = 1 << 32
_NAMED = 1 << 60
_ITEMS = 1 << 40


class Leases(LockFile):
    """One owner's locks. It does not see its own as taken."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(_path(layout))

    def open_item(self, item_id: int) -> None:
        self.acquire(_open(item_id), shared=True)

    def close_item(self, item_id: int) -> None:
        self.release(_open(item_id))

    def is_open(self, item_id: int) -> bool:
        return self.taken(_open(item_id)) is not None

    def lease(self, item_id: int) -> None:
        """The item may have gone just before, so look in the catalog afterwards."""
        self.acquire(_leased(item_id), shared=True)

    def end_lease(self, item_id: int) -> None:
        self.release(_leased(item_id))

    def bar_leases(self, item_id: int) -> bool:
        """Keep others from leasing the item, unless one already has."""
        return self.acquire(_leased(item_id), wait=False)

    def serve(self, mount_number: int) -> None:
        """Mark this process as the daemon behind a mount, until it ends."""
        self.acquire(_DAEMONS + mount_number, shared=True)

    def is_served(self, mount_number: int) -> bool:
        return self.taken(_DAEMONS + mount_number) is not None

    def set_flag(self, flag: str, is_set: bool) -> None:
        """Let other processes see a flag, for as long as this one lives."""
        if is_set:
            self.acquire(_named(flag), shared=True)
        else:
            self.release(_named(flag))

    def has_flag(self, flag: str) -> bool:
        return self.taken(_named(flag)) is not None

    @contextmanager
    def no_sweep(self) -> Iterator[None]:
        """No stored file is deleted within the block. Keep it short."""
        self.acquire(_SWEEP, shared=True)
        try:
            yield
        finally:
            self.release(_SWEEP)


def sweeping(layout: Layout) -> AbstractContextManager[None]:
    """The right to delete stored files."""
    return locked(_path(layout), _SWEEP)


def named_lock(layout: Layout, name: str) -> AbstractContextManager[None]:
    """Makes processes take turns with whatever the name stands for."""
    return locked(_path(layout), _named(name))


def _named(name: str) -> int:
    import hashlib

    return _NAMED + int.from_bytes(hashlib.sha256(os.fsencode(name)).digest()[:7])


def _path(layout: Layout) -> str:
    return f"{layout.locks}/store"


def _open(item_id: int) -> int:
    return _ITEMS + 2 * item_id


def _leased(item_id: int) -> int:
    return _ITEMS + 2 * item_id + 1
