"""The locator: one file that says which packs may have an object, so that a reader opens only those.

It is no more than a hint. A pack that it does not list is looked into, and one that has gone is passed over.
"""

import struct
import sys
from array import array
from bisect import bisect_left
from collections.abc import Mapping

from ocistore.store.packs.table import CHECKSUM_SIZE, Table, checksum

_LENGTH = struct.Struct("<I")
_NUMBER_BITS = 24
_NUMBER = (1 << _NUMBER_BITS) - 1


class Locator:
    """The names of some packs, and a sorted key for each of their objects: 40 bits of its digest, and its pack."""

    def __init__(self, data: bytes = b"") -> None:
        """Damaged bytes give a locator that lists no pack."""
        self.names, self._keys = list[str](), array("Q")
        body = data[CHECKSUM_SIZE:]
        if body and checksum(body) == data[:CHECKSUM_SIZE]:
            end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
            self.names = body[_LENGTH.size : end].decode().split()
            self._keys.frombytes(memoryview(body)[end:])
            if sys.byteorder == "big":
                self._keys.byteswap()

    def packs_with(self, raw: bytes) -> list[str]:
        keys, key, found = self._keys, int.from_bytes(raw[:8]) & ~_NUMBER, []
        place = bisect_left(keys, key)
        while place < len(keys) and keys[place] & ~_NUMBER == key:
            found.append(self.names[keys[place] & _NUMBER])
            place += 1
        return found


def encode_locator(tables: Mapping[str, Table]) -> bytes:
    """`tables` are by the names of their packs."""
    keys = array("Q", sorted(key & ~_NUMBER | n for n, table in enumerate(tables.values()) for key in table.keys))
    if sys.byteorder == "big":
        keys.byteswap()
    names = " ".join(tables).encode()
    body = _LENGTH.pack(len(names)) + names + keys.tobytes()
    return checksum(body) + body
