"""One pack: reading its objects, and marking those that are dead."""

import fcntl
import os
from binascii import crc32
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from itertools import chain

from ocistore.errors import FormatError, IntegrityError
from ocistore.formats.chunks import CHUNK, reader_chunks, sha256_of
from ocistore.formats.squashfs.blocks import STORED_DATA, Cache
from ocistore.formats.squashfs.codecs import decompress
from ocistore.formats.squashfs.data_writer import BLOCK_SIZE, Placement
from ocistore.formats.squashfs.inodes import NONE
from ocistore.linux.files import opened, write_all
from ocistore.store.content.files import StoredFile
from ocistore.store.packs.table import CHECKSUM_SIZE, Table, checksum


class Pack:
    """A pack whose table is intact. It keeps no file open, since that would keep a deleted pack's space."""

    def __init__(self, path: str, cache: Cache) -> None:
        self.path, self._cache = path, cache
        with closing(StoredFile(path)) as file:
            self.table, self._size = Table(file), file.size
        self.dead = b""
        """For each row, 1 if its object is dead. Such an object's blocks may have been punched out."""
        self.has_damaged_marks = False
        self._marks_checksum = b""
        self.follow_marks()

    def follow_marks(self) -> bool:
        """Read the marks anew if they have changed, and say whether they had. Damaged ones are found by hashing."""
        start, count = self.table.footer.marks_start, len(self.table)
        if self._read(start + count, CHECKSUM_SIZE) == self._marks_checksum:
            return False
        data = self._read(start, count + CHECKSUM_SIZE)
        marks, stated = data[:count], data[count:]
        self.has_damaged_marks = checksum(marks) != stated
        if self.has_damaged_marks:
            spoiled = {row for row in self.in_stored_order(range(count)) if not self.is_intact(row)}
            marks = bytes(row in spoiled for row in range(count))
        self.dead, self._marks_checksum = marks, stated
        return True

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
            parts = [fragment[placement.offset + offset : placement.offset + end]]
        else:
            starts = range(offset - offset % BLOCK_SIZE, end, BLOCK_SIZE)
            parts = [self._part(placement, start, max(0, offset - start), end - start) for start in starts]
        if len(data := b"".join(parts)) != end - offset:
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

    def _part(self, placement: Placement, start: int, skip: int, end: int) -> bytes:
        """From the block at `start` in an object. One that is read whole is not cached, to push out no other."""
        number, length = placement.number + start // BLOCK_SIZE, min(BLOCK_SIZE, placement.size - start)
        if not self.table.words[number]:
            return bytes(min(end, length) - skip)
        return (self._block if skip == 0 and end >= length else self._cached_block)(number)[skip:end]

    def _cached_block(self, number: int) -> bytes:
        return self._cache.get((self.path, number), partial(self._block, number))

    def _block(self, number: int) -> bytes:
        start, end = self.table.positions[number : number + 2]
        data = self._read(start, end - start)
        if self.table.words[number] & STORED_DATA:
            return data
        try:
            return decompress(self.table.footer.codec, data, BLOCK_SIZE)
        except FormatError:
            raise IntegrityError(f"{self.path} has a damaged block") from None

    def _read(self, position: int, size: int) -> bytes:
        file = StoredFile(self.path, self._size)
        try:
            return file.read(position, size)
        finally:
            file.close()
