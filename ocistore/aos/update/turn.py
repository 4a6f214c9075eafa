"""Taking turns to update a store. Updates queue in the order of their coming, and a newer one cancels older ones."""

import hashlib
import time
from typing import Self

from ocistore.cancellation import POLL, Cancellation
from ocistore.store.locks import Ticket
from ocistore.store.store import Store

_RESUMING = 0
"""The tag of one that only goes on with the update under way, and so cancels nothing."""


class Turn(Cancellation):
    """The right to update a store. It is cancelled as soon as another desired status waits behind it."""

    def __init__(self, store: Store, document: bytes | None) -> None:
        """`document` is the desired status, or None for whichever is under way when our turn comes."""
        self._store, self._tag = store, _RESUMING if document is None else _tag_of(document)

    def __enter__(self) -> Self:
        """Waits for those ahead, who give up unless they have the same desired status."""
        self._ticket = Ticket(self._store.layout, self._tag)
        try:
            if not self._ticket.is_first():
                self._store.progress.note("another update is under way; waiting for it to end, or to give way")
            while not self._ticket.is_first():
                self.check()
                time.sleep(POLL)
        except BaseException:
            self._ticket.close()
            raise
        return self

    def __exit__(self, *_exception: object) -> None:
        self._tag = _RESUMING  # Threads that were left behind may still ask.
        self._ticket.close()

    def resume(self, document: bytes) -> None:
        """Say which desired status turned out to be under way."""
        self._tag = _tag_of(document)

    def is_set(self) -> bool:
        return self._tag != _RESUMING and bool(self._ticket.tags_behind() - {self._tag, _RESUMING})


def _tag_of(document: bytes) -> int:
    return int.from_bytes(hashlib.sha256(document).digest()[:5]) or 1
