"""One pack: reading its objects, and marking those that are dead."""

import fcntl
import os
import time
from binascii import crc32
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain

from ocistore.errors import FormatError, IntegrityError
from ocistore.formats.chunks import CHUNK, reader_chunks, sha256_of
from ocistore.formats.squashfs.blocks import STORED_DATA, Cache
from ocistore.formats.squashfs.codecs import decompress
from ocistore.formats.squashfs.data_writer import BLOCK_SIZE, Placement
from ocistore.formats.squashfs.inodes import NONE
from ocistore.linux.files import Buffer, opened, write_all
from ocistore.store.content.files import StoredFile
from ocistore.store.packs.table import CHECKSUM_SIZE, Table, checksum

_QUICKER_THAN_TWO_COMMITS = 0.001


class Pack:
    """A pack whose table is intact. It keeps no file open, since that would keep a deleted pack's space."""

    def __init__(self, path: str, cache: Cache) -> None:
        self.path, self._cache = path, cache
        with closing(StoredFile(path)) as file:
            self.table, self._size = Table(file), file.size
        self.dead = b""
        """For each row, 1 if its object is dead. Such an object's blocks may have been punched out."""
        self.has_damaged_marks = False
        self._marks_checksum, self._next_look = b"", 0.0
        self.follow_marks()

    @property
    def number(self) -> int:
        """A newer pack has a higher one."""
        return int(os.path.basename(self.path).partition("-")[0])

    def follow_marks(self) -> bool:
        """Read the marks anew if they have changed, and say whether they had. Damaged ones are found by hashing."""
        start, count = self.table.footer.marks_start, len(self.table)
        if self._read_marks(start + count, CHECKSUM_SIZE) == self._marks_checksum:
            return False
        data = self._read_marks(start, count + CHECKSUM_SIZE)
        marks, stated = data[:count], data[count:]
        self.has_damaged_marks = checksum(marks) != stated
        if self.has_damaged_marks:
            spoiled = {row for row in self.in_stored_order(range(count)) if not self.is_intact(row)}
            marks = bytes(row in spoiled for row in range(count))
        self.dead, self._marks_checksum = marks, stated
        return True

    def follow_marks_if_due(self) -> bool:
        """As `follow_marks`, cheap enough for each open.

        Old marks mislead only a reader of an object that has been deleted and imported again. That takes two commits.
        """
        if (now := time.monotonic()) < self._next_look:
            return False
        self._next_look = now + _QUICKER_THAN_TWO_COMMITS
        return self.follow_marks()

    def mark_dead(self, rows: Iterable[int]) -> None:
        """Durably, and in place, so that it takes no free space."""
        with opened(self.path, os.O_RDWR) as fd:
            fcntl.flock(fd, fcntl.LOCK_EX)
            self.follow_marks()
            marks = bytearray(self.dead)
            for row in rows:
                marks[row] = 1
            os.lseek(fd, self.table.footer.marks_start, os.SEEK_SET)
            write_all(fd, marks + checksum(marks))
            os.fdatasync(fd)
            self.follow_marks()

    def read(self, placement: Placement, offset: int, size: int) -> bytes:
        """Part of an object."""
        end = min(offset + size, placement.size)
        if offset >= end:
            return b""
        if placement.offset != NONE:
            fragment = self._cached_block(self.table.fragments[placement.number])
            data = fragment[placement.offset + offset : placement.offset + end]
        else:
            data = b"".join(self._parts(placement, offset, end))
        if len(data) != end - offset:
            raise IntegrityError(f"{self.path} has a damaged block")
        return data

    def is_intact(self, row: int) -> bool:
        placement = self.table.placement(row)
        try:
            chunks = (self.read(placement, start, CHUNK) for start in range(0, placement.size, CHUNK))
            return sha256_of(chunks) == self.table.digest(row)
        except IntegrityError:
            return False

    def is_mountable(self) -> bool:
        """Whether the tables that only the kernel reads are intact."""
        footer, positions, crc = self.table.footer, self.table.positions, 0
        try:
            with closing(StoredFile(self.path, self._size)) as file:
                tables = reader_chunks(file, positions[-1], footer.image_size - positions[-1])
                for chunk in chain(tables, [file.read(0, positions[0])]):
                    crc = crc32(chunk, crc)
        except IntegrityError:
            return False
        return crc == footer.image_checksum

    def in_stored_order(self, rows: Iterable[int]) -> list[int]:
        return sorted(rows, key=lambda row: (self.table.span(row), self.table.placement(row).offset))

    def _parts(self, placement: Placement, offset: int, end: int) -> Iterator[Buffer]:
        """From an object's own blocks. Those that are read whole are not cached, so that they push out no other."""
        # The object's last block counts as whole, however short it is.
        end_of_whole = end if end == placement.size else end - end % BLOCK_SIZE
        while offset < end:
            number, skip = placement.number + offset // BLOCK_SIZE, offset % BLOCK_SIZE
            if skip == 0 and offset < end_of_whole:
                yield from self._blocks(number, end_of_whole - offset)
                offset = end_of_whole
            else:
                yield self._cached_block(number)[skip : skip + end - offset]
                offset += BLOCK_SIZE - skip

    def _cached_block(self, number: int) -> bytes:
        return self._cache.get((self.path, number), lambda: b"".join(self._blocks(number, BLOCK_SIZE)))

    def _blocks(self, first: int, size: int) -> Iterator[Buffer]:
        """The blocks that hold `size` bytes, with one read."""
        positions, numbers = self.table.positions, range(first, first - (-size // BLOCK_SIZE))
        start = positions[first]
        stored = memoryview(self._read(start, positions[numbers.stop] - start))
        for number in numbers:
            data = stored[positions[number] - start : positions[number + 1] - start]
            yield self._unpacked(number, data) if data else bytes(min(BLOCK_SIZE, size - (number - first) * BLOCK_SIZE))

    def _unpacked(self, number: int, data: memoryview) -> Buffer:
        if self.table.words[number] & STORED_DATA:
            return data
        try:
            return decompress(self.table.footer.codec, data, BLOCK_SIZE)
        except FormatError:
            raise IntegrityError(f"{self.path} has a damaged block") from None

    def _read_marks(self, position: int, size: int) -> bytes:
        """A sector that cannot be read gives damaged marks, as long as the rest of the pack is there."""
        try:
            return self._read(position, size)
        except IntegrityError:
            self._read(self._size - 1, 1)
            return b"?" * size

    def _read(self, position: int, size: int) -> bytes:
        file = StoredFile(self.path, self._size)
        try:
            return file.read(position, size)
        finally:
            file.close()
