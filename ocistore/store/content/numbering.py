"""Numbering a great many digests in little memory. A dict would take three times as much."""

from array import array

_SIZE = 32


class Numbering:
    """Distinct sha256 digests, numbered from 1 in the order in which they came."""

    def __init__(self) -> None:
        self.digests = bytearray()
        """One after the other."""
        self._slots = array("I", [0]) * 1024  # A hash table of numbers, in which 0 is a free slot.

    def __len__(self) -> int:
        return len(self.digests) // _SIZE

    def __contains__(self, raw: bytes) -> bool:
        return bool(self._slots[self._slot(raw)])

    def __getitem__(self, number: int) -> bytes:
        return bytes(self.digests[(number - 1) * _SIZE : number * _SIZE])

    def add(self, raw: bytes) -> int:
        """Its number, which is a new one unless it has come before."""
        slot = self._slot(raw)
        if number := self._slots[slot]:
            return number
        self.digests += raw
        number = self._slots[slot] = len(self.digests) // _SIZE
        if 2 * number > len(self._slots):
            self._grow()
        return number

    def _slot(self, raw: bytes) -> int:
        slots, mask = self._slots, len(self._slots) - 1
        slot = hash(raw) & mask  # Not the digest's own bits, which an image could choose.
        while (number := slots[slot]) and not self.digests.startswith(raw, (number - 1) * _SIZE):
            slot = slot + 1 & mask
        return slot

    def _grow(self) -> None:
        self._slots = array("I", [0]) * (4 * len(self._slots))
        for number in range(1, len(self) + 1):
            self._slots[self._slot(self[number])] = number
