"""The superblock, and the blocks of metadata and of data that everything else is stored in."""

import struct
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from ocistore.errors import FormatError
from ocistore.formats.squashfs.codecs import damaged, decompress
from ocistore.tree.entry import Reader

MAGIC = b"hsqs"
METADATA_SIZE = 8192
NO_TABLE = 2**64 - 1
EXPORTABLE, NO_XATTRS, HAS_OPTIONS = 0x80, 0x200, 0x400

SUPERBLOCK = struct.Struct("<4s4I6H8Q")
STORED_METADATA, STORED_DATA = 1 << 15, 1 << 24


class Superblock(NamedTuple):
    """The header of a SquashFS image, which says where its tables are."""

    magic: bytes
    inodes: int
    time: int
    block_size: int
    fragments: int
    codec: int
    block_log: int
    flags: int
    ids: int
    major: int
    minor: int
    root: int
    size: int
    id_table: int
    xattr_table: int
    inode_table: int
    directory_table: int
    fragment_table: int
    export_table: int

    @classmethod
    def read(cls, file: Reader) -> "Superblock":
        data = file.read(0, SUPERBLOCK.size)
        if len(data) < SUPERBLOCK.size or not data.startswith(MAGIC):
            raise FormatError("it is not a SquashFS image, or is cut short before the end of its superblock")
        block = cls(*SUPERBLOCK.unpack(data))
        if (block.major, block.minor) != (4, 0):
            raise FormatError(f"it is SquashFS {block.major}.{block.minor}, and only 4.0 is read")
        if not 12 <= block.block_log <= 20 or block.block_size != 1 << block.block_log:
            raise damaged("its block size is impossible")
        if not SUPERBLOCK.size <= block.size < 2**62 or not file.read(block.size - 1, 1):
            raise FormatError(f"the SquashFS image is cut short: it should have {block.size:,} bytes")
        return block


class Cache:
    """The blocks last used, of all images together, up to a number of bytes. Safe to share between threads."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size = capacity, 0
        self._blocks: OrderedDict[Hashable, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, load: Callable[[], bytes]) -> bytes:
        with self._lock:
            if (block := self._blocks.get(key)) is not None:
                self._blocks.move_to_end(key)
                return block
        block = load()
        with self._lock:
            if self._blocks.setdefault(key, block) is block:
                self._size += len(block) + 256
            while self._size > self._capacity and self._blocks:
                self._size -= len(self._blocks.popitem(last=False)[1]) + 256
        return block

    def clear(self) -> None:
        with self._lock:
            self._blocks.clear()
            self._size = 0


class Blocks:
    """One image, open for reading. No read leaves the image, and no block grows past its proper size."""

    def __init__(self, file: Reader, superblock: Superblock, cache: Cache, identity: Hashable) -> None:
        self.file, self.superblock, self._cache, self._identity = file, superblock, cache, identity
        self._last_metadata: tuple[int, tuple[memoryview, int]] | None = None

    def raw(self, position: int, size: int) -> bytes:
        if position + size > self.superblock.size:
            raise damaged("it points past its own end")
        return self.file.read(position, size)

    def data(self, position: int, word: int, *, keep: bool = True) -> bytes:
        """A data or fragment block. `word` has its size on disk, and whether it is compressed."""

        def load() -> bytes:
            if stored_size(word) > self.superblock.block_size:
                raise damaged("a block is larger than the block size")
            data = self.raw(position, stored_size(word))
            return data if word & STORED_DATA else decompress(self.superblock.codec, data, self.superblock.block_size)

        return self._cache.get((self._identity, position, word), load) if keep else load()

    def metadata(self, position: int) -> tuple[memoryview, int]:
        """A metadata block, and where the next one starts."""
        if (last := self._last_metadata) and last[0] == position:  # Neighbours are read one after the other.
            return last[1]

        def load() -> bytes:
            header = self.raw(position, 2)
            word = int.from_bytes(header, "little")
            data = self.raw(position + 2, word & ~STORED_METADATA)
            block = data if word & STORED_METADATA else decompress(self.superblock.codec, data, METADATA_SIZE)
            if not 0 < len(block) <= METADATA_SIZE:
                raise damaged("a metadata block has an impossible size")
            return header + block

        block = self._cache.get((self._identity, position), load)
        found = memoryview(block)[2:], position + 2 + (int.from_bytes(block[:2], "little") & ~STORED_METADATA)
        self._last_metadata = position, found
        return found

    def cursor(self, table: int, reference: int) -> "Cursor":
        """A reference is the offset of a block in its table, above a 16-bit offset in that block."""
        return Cursor(self, table + (reference >> 16), reference & 0xFFFF)

    def row(self, table: int, count: int, number: int, form: struct.Struct) -> tuple[Any, ...]:
        """One of the `count` rows of a lookup table, which is a list of the metadata blocks that hold them."""
        if number >= count:
            raise damaged("it refers to a row that its tables lack")
        block, offset = divmod(number * form.size, METADATA_SIZE)
        return Cursor(self, int.from_bytes(self.raw(table + 8 * block, 8), "little"), offset).unpack(form)


def stored_size(word: int) -> int:
    return word & ~STORED_DATA


class Cursor:
    """A position in the metadata, which is read in order across its blocks."""

    def __init__(self, blocks: Blocks, position: int, offset: int) -> None:
        self._blocks, self._offset = blocks, offset
        self._block, self._next = blocks.metadata(position)
        if offset > len(self._block):
            raise damaged("it points outside a metadata block")

    def read(self, size: int) -> bytes:
        if self._offset + size <= len(self._block):
            self._offset += size
            return self._block[self._offset - size : self._offset].tobytes()
        data = bytearray()
        while len(data) < size:
            if self._offset == len(self._block):
                (self._block, self._next), self._offset = self._blocks.metadata(self._next), 0
            piece = self._block[self._offset : self._offset + size - len(data)]
            self._offset += len(piece)
            data += piece
        return bytes(data)

    def unpack(self, form: struct.Struct) -> tuple[Any, ...]:
        if self._offset + form.size > len(self._block):
            return form.unpack(self.read(form.size))
        self._offset += form.size
        return form.unpack_from(self._block, self._offset - form.size)
