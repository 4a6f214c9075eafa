"""A layer index: all of a tar except its files' contents. With the objects it gives back the tar, byte for byte."""

import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgpack
import zstandard

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import CHUNK
from ocistore.formats.pax import Extents
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.store.content.numbering import Numbering
from ocistore.tree.entry import Entry

_SHA256 = 32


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
            stated, *sections = msgpack.unpackb(body)
            if stated == diff_id:
                return cls(diff_id, *sections)
        raise IntegrityError(f"the index of layer {diff_id.short} is damaged")

    def objects(self) -> list[bytes]:
        """The sha256 of each distinct content."""
        table = self.object_table
        return [table[at : at + _SHA256] for at in range(0, len(table), _SHA256)]

    def object_sizes(self) -> dict[bytes, int]:
        objects = self.objects()
        return {objects[row[9] - 1]: row[5] for row in self._rows() if row[9]}

    def sparse_objects(self) -> list[bytes]:
        return [self._object(row[9]) for row in self._rows() if row[9] and row[11] is not None]

    def entries(self) -> Iterator[Entry]:
        contents = [(b"",), *zip(self.objects())]
        make = tuple.__new__  # Entry's own constructor is slow, and a container waits for this.
        return (make(Entry, row[:9] + contents[row[9]]) for row in self._rows())

    def bare_entries(self) -> Iterator[Entry]:
        """Without their contents, whose names would take memory."""
        return (tuple.__new__(Entry, (*row[:9], b"")) for row in self._rows())

    def splices(self) -> Iterator[Splice]:
        for row in self._rows():
            if row[9]:
                yield Splice(row[10], Entry._make((*row[:9], self._object(row[9]))), row[11])

    def framing(self) -> Iterator[bytes]:
        return zstandard.ZstdDecompressor().read_to_iter(self.packed_framing, write_size=CHUNK)

    def _object(self, number: int) -> bytes:
        return self.object_table[(number - 1) * _SHA256 : number * _SHA256]

    def _rows(self) -> Iterator[Any]:
        stream = zstandard.ZstdDecompressor().stream_reader(self.packed_entries)
        rows: Iterator[Any] = msgpack.Unpacker(stream, use_list=False, read_size=CHUNK)
        return rows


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
