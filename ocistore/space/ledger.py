"""The open reservations of all processes.

A figure is recorded as a lock of that length on an empty file. So the ledger works on a full disk, and a process's
promises end with it, however it dies.
"""

from typing import NamedTuple

from ocistore.errors import StateError
from ocistore.linux.locks import LockFile
from ocistore.space.partition import Amount

_SLOTS = 1024
_COLUMNS = 4  # A slot is a mark that it is taken, and three figures.
_WIDTH = 1 << 50


class Totals(NamedTuple):
    """The sums of one allocator's open reservations."""

    promised: Amount
    """Reserved and not yet written."""
    written: int
    """Bytes that are on the disk, but that their owner does not yet count as used."""


class LedgerEntry(LockFile):
    """One reservation's figures."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        slot = next((slot for slot in range(_SLOTS) if self.acquire(slot * _COLUMNS * _WIDTH, wait=False)), None)
        if slot is None:
            self.close()
            raise StateError(f"{_SLOTS} reservations are open on this store; try again when some have ended")
        self._start = slot * _COLUMNS * _WIDTH

    def record(self, promised: Amount, written: int) -> None:
        # Readers go through the columns upwards, so bytes that move to `written` are never missed between the two.
        for column, figure in ((3, written), (2, promised.inodes), (1, promised.bytes)):
            start = self._start + column * _WIDTH
            if figure:
                self.acquire(start, figure)
            self.release(start + figure, _WIDTH - figure)


def totals(path: str) -> Totals:
    sums = [0] * _COLUMNS
    with LockFile(path) as ledger:
        for slot in range(_SLOTS):
            start = slot * _COLUMNS * _WIDTH
            if not ledger.taken(start, (_SLOTS - slot) * _COLUMNS * _WIDTH):
                break
            for column in range(1, _COLUMNS):
                sums[column] += len(ledger.taken(start + column * _WIDTH) or ())
    return Totals(Amount(sums[1], sums[2]), sums[3])
