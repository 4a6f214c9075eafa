"""The table at the end of a pack, which says where each object is. `docs/disk-format.md` defines its bytes.

The SquashFS before it says the same, for the kernel. This form lets us find an object in a microsecond.
"""

import struct
import sys
from array import array
from binascii import crc32
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ocistore.errors import IntegrityError
from ocistore.formats.squashfs.data_writer import BLOCK_SIZE, Placement, block_positions
from ocistore.formats.squashfs.inodes import NONE
from ocistore.store.content.files import StoredFile

MAGIC = b"ocispack"
ROW = struct.Struct("<QII")
"""An object's `Placement`."""
FOOTER = struct.Struct("<8s5IQ")
CHECKSUM_SIZE = 4
_DIGEST_SIZE = 32
_PAGE = 4096


class Footer(NamedTuple):
    """The end of a pack, but for the table's checksum."""

    magic: bytes
    codec: int
    objects: int
    blocks: int
    fragments: int
    image_checksum: int
    """Of all of the SquashFS but its data: its tables, and then its superblock."""
    image_size: int

    @property
    def marks_start(self) -> int:
        """The marks are the only part that is ever rewritten, so they share no block of the disk with another."""
        return self.image_size + -self.image_size % _PAGE

    @property
    def table_start(self) -> int:
        end = self.marks_start + self.objects + CHECKSUM_SIZE
        return end + -end % _PAGE

    @property
    def section_sizes(self) -> tuple[int, int, int, int]:
        return _DIGEST_SIZE * self.objects, ROW.size * self.objects, 4 * self.blocks, 4 * self.fragments


def checksum(*parts: bytes | bytearray) -> bytes:
    value = 0
    for part in parts:
        value = crc32(part, value)
    return value.to_bytes(CHECKSUM_SIZE, "little")


class Table:
    """A pack's table, in memory. Its rows are in the order of their digests."""

    def __init__(self, file: StoredFile) -> None:
        end = file.read(max(0, file.size - FOOTER.size - CHECKSUM_SIZE), FOOTER.size + CHECKSUM_SIZE)
        self.footer = footer = Footer._make(FOOTER.unpack_from(end.ljust(FOOTER.size)))
        position, sections = footer.table_start, []
        if footer.magic != MAGIC or position + sum(footer.section_sizes) + len(end) != file.size:
            raise IntegrityError("a pack is cut short, or its end is damaged")
        for size in footer.section_sizes:
            sections.append(file.read(position, size))
            position += size
        if checksum(*sections, end[: FOOTER.size]) != end[FOOTER.size :]:
            raise IntegrityError("the table of a pack is damaged")
        self._digests, self._rows = sections[:2]
        self.words, self.fragments = (array("I", struct.unpack(f"<{len(each) // 4}I", each)) for each in sections[2:])
        self.positions = block_positions(footer.codec, self.words)
        if not self._is_consistent():
            raise IntegrityError("the table of a pack contradicts itself")
        self.keys = array("Q", memoryview(self._digests).cast("Q")[::4].tobytes())
        """The first eight bytes of each digest, as a number."""
        if sys.byteorder == "little":
            self.keys.byteswap()

    def _is_consistent(self) -> bool:
        """Whether every row and fragment lies inside the image. The checksum does not show what was written wrong."""
        blocks, fragments = len(self.words), len(self.fragments)
        return (
            self.positions[-1] <= self.footer.image_size
            and max(self.fragments, default=-1) < blocks
            and all(
                size <= (blocks - number) * BLOCK_SIZE
                if offset == NONE
                else 0 < size <= BLOCK_SIZE and number < fragments
                for size, number, offset in ROW.iter_unpack(self._rows)
            )
        )

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, raw: bytes) -> int | None:
        """An object's row."""
        keys, key = self.keys, int.from_bytes(raw[:8])
        row = bisect_left(keys, key)
        while row < len(keys) and keys[row] == key:
            if self._digests.startswith(raw, row * _DIGEST_SIZE):
                return row
            row += 1
        return None

    def digest(self, row: int) -> bytes:
        return self._digests[row * _DIGEST_SIZE : (row + 1) * _DIGEST_SIZE]

    def digests(self) -> Iterator[bytes]:
        return map(self.digest, range(len(self)))

    def placement(self, row: int) -> Placement:
        return Placement._make(ROW.unpack_from(self._rows, row * ROW.size))

    def span(self, row: int) -> tuple[int, int]:
        """Where the blocks that hold an object start and end."""
        placement = self.placement(row)
        if placement.offset == NONE:
            return self.positions[placement.blocks.start], self.positions[placement.blocks.stop]
        block = self.fragments[placement.number]
        return self.positions[block], self.positions[block + 1]

    def shares(self) -> list[int]:
        """The bytes that each object takes. A fragment's are divided among its objects by their sizes."""
        placements, filled = list(map(self.placement, range(len(self)))), Counter[int]()
        for size, number, offset in placements:
            filled[number] += size * (offset != NONE)
        return [
            end - start if offset == NONE else (end - start) * size // filled[number]
            for (size, number, offset), (start, end) in zip(placements, map(self.span, range(len(self))), strict=True)
        ]
