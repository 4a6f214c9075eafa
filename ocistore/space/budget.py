"""Paying for many small writes out of one reservation."""

from ocistore.space.allocator import Reservation
from ocistore.space.partition import Amount

# Taken beyond the need, if free, so that the ledger is not consulted for every file.
_SPARE = Amount(16 << 20, 1024)


class Budget:
    """An account of small writes. It grows its reservation, but never evicts: the whole need is not known yet."""

    def __init__(self, reservation: Reservation) -> None:
        self._reservation = reservation
        self._bytes = self._inodes = 0

    @property
    def spent(self) -> int:
        return self._reservation.written + self._bytes

    def pay(self, size: int, inodes: int = 0) -> None:
        """Count a write, before it is made. Raises NoSpaceError if it would not fit."""
        remaining = self._reservation.remaining
        if self._bytes + size > remaining.bytes or self._inodes + inodes > remaining.inodes:
            self.settle()
            self._reservation.resize(Amount(size, inodes), spare=_SPARE)
        elif self._bytes > _SPARE.bytes:
            self.settle()
        self._bytes += size
        self._inodes += inodes

    def refund(self, size: int) -> None:
        """What was paid for has been deleted again."""
        self.settle()
        self._reservation.written -= size

    def settle(self) -> None:
        self._reservation.spend(Amount(self._bytes, self._inodes))
        self._bytes = self._inodes = 0
