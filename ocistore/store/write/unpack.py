"""Splitting a layer's tar, in one pass, into objects and a layer index. No path that the tar names is ever opened."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator

from ocistore.formats.chunks import ChunkReader, Tally
from ocistore.formats.tar import Member, TarReader
from ocistore.formats.threads import read_ahead
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import IndexBuilder, LayerIndex
from ocistore.store.layout import Kind
from ocistore.store.write.writer import Writer

# A file up to this size is hashed before it is written, so one that is already stored costs the flash no wear.
_IN_MEMORY = 8 << 20
_BATCH = 512 << 10


def unpack(writer: Writer, tar: Iterable[bytes], diff_id: Digest | None, key: Hashable) -> LayerIndex:
    """Add a layer, and prove that it has the diff_id, if one is expected. `key` names the tar in this import."""
    tally, builder, contents = Tally(), IndexBuilder(), Contents(writer)
    with read_ahead(tar, depth=4) as inflated, read_ahead(tally.watch(inflated), depth=4) as chunks:
        stream = ChunkReader(chunks)
        for number, member in enumerate(TarReader(stream, builder.add_framing)):
            builder.add_entry(member.entry, contents.add(stream, member, (key, number)), member.extents)
        contents.flush()
    if diff_id:
        tally.expect(diff_id, "diff_id")
    index = builder.finish(tally.digest, tally.size)
    writer.add_layer(index)
    return index


class Contents:
    """The writer of a layer's files. Small ones go in batches, so none is there before `flush`."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._size = writer, 0
        self._batch: dict[bytes, bytes] = {}

    def add(self, stream: ChunkReader, member: Member, key: Hashable) -> bytes:
        """Take the member's bytes from the stream, and return the sha256 of its object; nothing for an empty file."""
        if not member.entry.size:
            return b""
        if member.extents is not None:
            return self._writer.add_stream(Kind.OBJECT, _with_holes(stream, member), key)
        if member.stored > _IN_MEMORY:
            return self._writer.add_stream(Kind.OBJECT, stream.pieces(member.stored), key)
        data = stream.exactly(member.stored)
        raw = hashlib.sha256(data).digest()
        self._batch[raw] = data
        self._size += len(data) + 1024
        if self._size > _BATCH:
            self.flush()
        return raw

    def flush(self) -> None:
        self._writer.add_objects(self._batch)
        self._batch, self._size = {}, 0


def _with_holes(stream: ChunkReader, member: Member) -> Iterator[memoryview | int]:
    end = 0
    for offset, length in member.extents or ():
        yield offset - end
        yield from stream.pieces(length)
        end = offset + length
    yield member.entry.size - end
