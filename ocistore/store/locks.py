"""What running processes have claimed. These are locks, so they need no disk space and lapse with their process.

An item can be claimed in two ways. While it is *open*, it is held, and keeps its name. While it is *leased*, it may
lose its name, but its data stays. A stored file that several items share can be leased too: then the last of those
items keeps its data. `docs/disk-format.md` lists the ranges.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ocistore.linux.locks import LockFile, locked
from ocistore.store.layout import Layout, Ref

Leasable = int | Ref
"""The id of an item, or a stored file."""

_SWEEP = 0
_DAEMONS = 1 << 32
_ITEMS = 1 << 40
_FILES = 1 << 59
_NAMED = 1 << 60
_TICKETS = 1 << 61
_TICKET_WIDTH = 1 << 41
_RELEASES = 1 << 62


class Leases(LockFile):
    """One owner's claims on a store. It does not see its own as taken."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.store_lock())

    def open_item(self, item_id: int) -> None:
        self.acquire(_open(item_id), shared=True)

    def close_item(self, item_id: int) -> None:
        self.release(_open(item_id))

    def is_open(self, item_id: int) -> bool:
        return self.taken(_open(item_id)) is not None

    def lease(self, data: Leasable) -> None:
        """Keep the data. It may have gone just before, so look in the catalog afterwards."""
        self.acquire(_leased(data), shared=True)

    def end_lease(self, data: Leasable) -> None:
        self.release(_leased(data))

    def bar_leases(self, data: Leasable) -> bool:
        """Keep others from leasing it, unless one already has."""
        return self.acquire(_leased(data), wait=False)

    def ask_for_release(self, data: Leasable) -> None:
        """Ask the mount daemons to end their leases on it, if they have those only for the kernel's caches."""
        self.acquire(_RELEASES + _leased(data), shared=True)

    def is_release_asked(self, data: Leasable) -> bool:
        return self.taken(_RELEASES + _leased(data)) is not None

    def is_any_release_asked(self) -> bool:
        return self.taken(_RELEASES, _NAMED) is not None

    def serve(self, mount_number: int) -> None:
        """Mark this process as the daemon behind a mount, until it ends."""
        self.set_flag(_reads_packs(mount_number), True)
        self.acquire(_DAEMONS + mount_number, shared=True)

    def is_served(self, mount_number: int) -> bool:
        return self.taken(_DAEMONS + mount_number) is not None

    def is_any_served(self) -> bool:
        return self.taken(_DAEMONS, _ITEMS - _DAEMONS) is not None

    def is_served_by_older_release(self) -> bool:
        """Whether a daemon is running that cannot read packs."""
        numbers = (place - _DAEMONS for lock in self.all_taken(_DAEMONS, _ITEMS) for place in lock)
        return any(not self.has_flag(_reads_packs(number)) and self.is_served(number) for number in numbers)

    def set_flag(self, flag: str, is_set: bool) -> None:
        """Let other owners see a flag, for as long as this one lives."""
        if is_set:
            self.acquire(_named(flag), shared=True)
        else:
            self.release(_named(flag))

    def try_named_lock(self, name: str) -> bool:
        return self.acquire(_named(name), wait=False)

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


class Ticket(LockFile):
    """A place in the store's queue of updates, with a tag of 40 bits that the others in the queue can read.

    It is a lock, whose start gives the place and whose length gives the tag.
    """

    def __init__(self, layout: Layout) -> None:
        """Its tag is 0 at first."""
        super().__init__(layout.store_lock())
        with named_lock(layout, "tickets"):
            last = max((lock.start for lock in self.all_taken(_TICKETS, 2 * _TICKETS)), default=_TICKETS)
            self._start = last + _TICKET_WIDTH
            self.set_tag(0)

    def set_tag(self, tag: int) -> None:
        self.acquire(self._start, tag + 1)

    def is_first(self) -> bool:
        return self.taken(_TICKETS, self._start - _TICKETS) is None

    def tags_behind(self) -> set[int]:
        return {len(lock) - 1 for lock in self.all_taken(self._start + _TICKET_WIDTH, 2 * _TICKETS)}


def sweeping(layout: Layout) -> AbstractContextManager[bool]:
    """The right to delete stored files."""
    return locked(layout.store_lock(), _SWEEP)


def named_lock(layout: Layout, name: str, *, wait: bool = True) -> AbstractContextManager[bool]:
    """Makes processes take turns with whatever the name stands for. Without `wait`, it yields whether it is ours."""
    return locked(layout.store_lock(), _named(name), wait=wait)


def _named(name: str) -> int:
    import hashlib

    return _NAMED + int.from_bytes(hashlib.sha256(os.fsencode(name)).digest()[:7])


def _reads_packs(mount_number: int) -> str:
    return f"mount {mount_number} reads packs"


def _open(item_id: int) -> int:
    return _ITEMS + 2 * item_id


def _leased(data: Leasable) -> int:
    if isinstance(data, int):
        return _open(data) + 1
    kind, raw = data
    return _FILES + (kind << 56) + int.from_bytes(raw[:7])
