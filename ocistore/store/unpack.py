"""Splitting a layer's tar, in one pass, into objects and a layer index. No path that the tar names is ever opened."""

from collections.abc import Hashable, Iterable, Iterator

from ocistore.formats.chunks import ChunkReader, Tally
from ocistore.formats.tar import Member, TarReader
from ocistore.formats.threads import read_ahead
from ocistore.spec.digest import Digest
from ocistore.store.layer_index import IndexBuilder, LayerIndex
from ocistore.store.layout import Kind
from ocistore.store.writer import Writer

# A file up to this size is hashed before it is written, so one that is already stored costs the flash no wear.
_IN_MEMORY = 8 << 20


def unpack(writer: Writer, tar: Iterable[bytes], diff_id: Digest | None, key: Hashable) -> LayerIndex:
    """Add a layer, and prove that it has the diff_id, if one is expected. `key` names the tar in this import."""
    tally, builder = Tally(), IndexBuilder()
    with read_ahead(tally.watch(tar)) as chunks:
        stream = ChunkReader(chunks)
        for number, member in enumerate(TarReader(stream, builder.add_framing)):
            content = store_content(writer, stream, member, (key, number))
            builder.add_entry(member.entry, content, member.extents)
    if diff_id:
        tally.expect(diff_id, "diff_id")
    index = builder.finish(tally.digest, tally.size)
    writer.add_layer(index)
    return index


def store_content(writer: Writer, stream: ChunkReader, member: Member, key: Hashable) -> bytes:
    """Take the member's bytes from the stream, and return the sha256 of its object; nothing for an empty file."""
    if not member.entry.size:
        return b""
    if member.extents is not None:
        return writer.add_stream(Kind.OBJECT, _with_holes(stream, member), key)
    if member.stored > _IN_MEMORY:
        return writer.add_stream(Kind.OBJECT, stream.pieces(member.stored), key)
    return writer.add(Kind.OBJECT, stream.exactly(member.stored))


def _with_holes(stream: ChunkReader, member: Member) -> Iterator[memoryview | int]:
    end = 0
    for offset, length in member.extents or ():
        yield offset - end
        yield from stream.pieces(length)
        end = offset + length
    yield member.entry.size - end
