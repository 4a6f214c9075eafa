"""A layer index: all of a tar except its files' contents. With the objects it gives back the tar, byte for byte."""

import hashlib
import stat
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import zstandard

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import CHUNK
from ocistore.formats.pax import Extents
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.store.content.numbering import Numbering
from ocistore.tree.entry import FILE_TYPES, Entry, clean_path

_SHA256 = 32
_SIZE, _OBJECT, _GAP, _EXTENTS = 5, 9, 10, 11
"""Places in a row. It stays a plain tuple, since a container waits while all are read."""
_MALFORMED = ValueError, TypeError, msgpack.UnpackException, zstandard.ZstdError


class Splice(NamedTuple):
    """Where a file's content goes in the tar."""

    framing: int
    """How many bytes of framing stand between the previous content and this one."""
    entry: Entry
    extents: Extents | None


class LayerIndex(NamedTuple):
    """One layer's index, with its entries and its framing still compressed."""

    diff_id: Digest
    size: int
    """Of the tar."""
    object_table: bytes
    packed_entries: bytes
    packed_framing: bytes

    def encode(self) -> bytes:
        body: bytes = msgpack.packb((str(self.diff_id), *self[1:]))
        return body + hashlib.sha256(body).digest()

    @classmethod
    def decode(cls, data: bytes, diff_id: Digest) -> "LayerIndex":
        body = memoryview(data)[:-_SHA256]
        if hashlib.sha256(body).digest() == data[-_SHA256:]:
            with suppress(*_MALFORMED):
                match msgpack.unpackb(body):
                    case [stated, int(size), bytes(objects), bytes(entries), bytes(framing), *_] if stated == diff_id:
                        return cls(diff_id, size, objects, entries, framing)
        raise _damaged(diff_id)

    def check(self) -> None:
        """Fail unless all of it is well formed. Its checksum shows decay, but not what bad memory did before that."""
        count, rest = divmod(len(self.object_table), _SHA256)
        with suppress(*_MALFORMED):
            if not rest and all(_is_sound(row, count) for row in self._rows()):
                deque(self.framing(), maxlen=0)
                return
        raise _damaged(self.diff_id)

    def objects(self) -> list[bytes]:
        """The sha256 of each distinct content."""
        table = self.object_table
        return [table[at : at + _SHA256] for at in range(0, len(table), _SHA256)]

    def object_sizes(self) -> dict[bytes, int]:
        objects = self.objects()
        return {objects[row[_OBJECT] - 1]: row[_SIZE] for row in self._rows() if row[_OBJECT]}

    def sparse_objects(self) -> list[bytes]:
        return [self._object(row[_OBJECT]) for row in self._rows() if row[_OBJECT] and row[_EXTENTS] is not None]

    def entries(self) -> Iterator[Entry]:
        contents = [(b"",), *zip(self.objects())]
        make = tuple.__new__  # Entry's own constructor is slow, and a container waits for this.
        return (make(Entry, row[:9] + contents[row[_OBJECT]]) for row in self._rows())

    def bare_entries(self) -> Iterator[Entry]:
        """Without their contents, whose names would take memory."""
        return (tuple.__new__(Entry, (*row[:9], b"")) for row in self._rows())

    def splices(self) -> Iterator[Splice]:
        for row in self._rows():
            if row[_OBJECT]:
                yield Splice(row[_GAP], Entry._make((*row[:9], self._object(row[_OBJECT]))), row[_EXTENTS])

    def framing(self) -> Iterator[bytes]:
        return zstandard.ZstdDecompressor().read_to_iter(self.packed_framing, write_size=CHUNK)

    def _object(self, number: int) -> bytes:
        return self.object_table[(number - 1) * _SHA256 : number * _SHA256]

    def _rows(self) -> Iterator[Any]:
        stream = zstandard.ZstdDecompressor().stream_reader(self.packed_entries)
        rows: Iterator[Any] = msgpack.Unpacker(stream, use_list=False, read_size=CHUNK)
        return rows


def _is_sound(row: Any, objects: int) -> bool:
    path, mode, uid, gid, mtime, size, device, link, xattrs, number, *splice = row
    gap, extents = splice[:2] if number else (0, None)
    texts = path, link, *(text for name, value in xattrs for text in (name, value))
    numbers = (
        mode,
        uid,
        gid,
        size,
        device,
        number,
        gap,
        *(each for start, length in extents or () for each in (start, length)),
    )
    return (
        all(type(each) is bytes for each in texts)
        and all(type(each) is int and 0 <= each < 2**63 for each in numbers)
        and type(xattrs) is tuple
        and type(mtime) is int
        and abs(mtime) <= 2**63
        and max(mode << 16, uid, gid, device) < 2**32
        and stat.S_IFMT(mode) in FILE_TYPES
        and number <= objects
        and path == clean_path(path)
    )


def _damaged(diff_id: Digest) -> IntegrityError:
    return IntegrityError(f"the index of layer {diff_id.short} is damaged")


class IndexBuilder:
    """A layer index under construction, which is compressed as its tar goes by."""

    def __init__(self) -> None:
        self._entries, self._framing = Section(), Section()
        self._objects = Numbering()
        self._pack = msgpack.Packer().pack
        self._gap = 0

    def add_framing(self, data: bytes) -> None:
        self._gap += len(data)
        self._framing.add(data)

    def add_entry(self, entry: Entry, content: bytes, extents: Extents | None) -> None:
        if content:
            self._entries.add(self._pack((*entry[:9], self._objects.add(content), self._gap, extents)))
            self._gap = 0
        else:
            self._entries.add(self._pack((*entry[:9], 0)))

    def finish(self, diff_id: Digest, size: int) -> LayerIndex:
        return LayerIndex(diff_id, size, bytes(self._objects.digests), self._entries.finish(), self._framing.finish())


class Section:
    """Bytes that are kept compressed as they come."""

    def __init__(self) -> None:
        self._compressor = zstandard.ZstdCompressor(level=1).compressobj()
        self._pending, self._packed = bytearray(), bytearray()

    def add(self, data: bytes) -> None:
        self._pending += data
        if len(self._pending) >= CHUNK:
            self._packed += self._compressor.compress(self._pending)
            self._pending.clear()
            limits.check(len(self._packed), limits.LAYER_METADATA, "the compressed size of a tar's headers")

    def finish(self) -> bytes:
        return bytes(self._packed) + self._compressor.compress(self._pending) + self._compressor.flush()
