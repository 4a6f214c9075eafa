"""Taking turns to update a store. Updates queue in the order of their coming, and a newer one cancels older ones."""

import hashlib
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from ocistore.aos.update.request import Request
from ocistore.cancellation import POLL, Cancellation
from ocistore.store.locks import Ticket
from ocistore.store.store import Store

_UNKNOWN = 0
"""The tag of one that has not read its desired status yet, or only goes on with an earlier one. It cancels nothing."""
_GRACE = 2.0
"""How long one gets to read its desired status once a newer has come. It may turn out to be the same."""


class Turn(Cancellation):
    """A place in the queue of a store's updates. It is cancelled as soon as another desired status waits behind it."""

    def __init__(self, store: Store) -> None:
        self._store, self._tag, self._locks = store, _UNKNOWN, ExitStack()

    def __enter__(self) -> Self:
        self._ticket = self._locks.enter_context(Ticket(self._store.layout))
        return self

    def __exit__(self, *_exception: object) -> None:
        self._tag = _UNKNOWN  # Threads that were left behind may still ask.
        self._locks.close()

    def read(self, get_request: Callable[[], Request]) -> Request:
        """Wait for a desired status to be read or downloaded, unless a newer one comes meanwhile."""
        return _Overtaken(self._ticket).call(get_request)

    def announce(self, document: bytes) -> None:
        """Show the others which desired status is ours. Those ahead give up unless they have the same."""
        self._tag = _tag_of(document)
        self._ticket.set_tag(self._tag)

    def resume(self, document: bytes) -> None:
        """Say which earlier desired status we go on with. That cancels nobody."""
        self._tag = _tag_of(document)

    def wait(self) -> None:
        """Wait for those ahead. The named lock keeps out the first release, which knows no queue."""
        leases, has_said = self._locks.enter_context(self._store.leases()), False
        while not (self._ticket.is_first() and leases.try_named_lock("update")):
            if not has_said:
                self._store.progress.note("another update is under way; waiting for it to end, or to give way")
            has_said = True
            self.check()
            time.sleep(POLL)

    def is_set(self) -> bool:
        return self._tag != _UNKNOWN and bool(self._ticket.tags_behind() - {self._tag, _UNKNOWN})


class _Overtaken(Cancellation):
    """The end of one that is still reading its desired status when a newer has waited behind it for the grace."""

    def __init__(self, ticket: Ticket) -> None:
        self._ticket, self._alone_until = ticket, time.monotonic()

    def is_set(self) -> bool:
        if not self._ticket.tags_behind() - {_UNKNOWN}:
            self._alone_until = time.monotonic()
        return time.monotonic() - self._alone_until > _GRACE


def _tag_of(document: bytes) -> int:
    return int.from_bytes(hashlib.sha256(document).digest()[:5]) or 1
