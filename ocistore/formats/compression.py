"""Compressed streams. The bytes decide which codec it is, since media types are often wrong."""

import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, cast

import zstandard
from isal import igzip_lib

from ocistore.errors import FormatError, LimitError
from ocistore.formats.chunks import CHUNK, ChunkReader, Rewinding, all_chunks
from ocistore.spec import limits
from ocistore.tree.entry import Reader

MAGIC_SIZE = 4
SLOW_CODECS = b"\xfd7zXZ\0", b"BZh"
"""How xz and bzip2 start. They are read only for a whole archive, which is then written out."""
_PLAIN_BLOCKS = 12


def codec_of(head: bytes) -> str | None:
    """`gzip` or `zstd`, from a stream's first bytes; None if it is neither."""
    if head.startswith(b"\x1f\x8b\x08"):
        return "gzip"
    skippable_frame = head[1:4] == b"\x2a\x4d\x18" and head[0] & 0xF0 == 0x50
    return "zstd" if skippable_frame or head.startswith(b"\x28\xb5\x2f\xfd") else None


def decompressed(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The stream's content, in chunks of bounded size however well it was compressed."""
    stream = ChunkReader(chunks)
    match codec_of(stream.peek(MAGIC_SIZE)):
        case "gzip":
            yield from _gunzip(stream.rest())
        case "zstd":
            yield from _unzstd(stream)
        case _:
            yield from stream.rest()


def slowly_decompressed(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """As `decompressed`, for xz or bzip2. Parallel compressors write several streams, one after the other."""
    import bz2
    import lzma

    stream: bz2.BZ2Decompressor | lzma.LZMADecompressor | None = None
    source, data = ChunkReader(chunks), b""
    try:
        while (stream and not stream.needs_input) or (data := data or source.read(CHUNK)):
            if stream is None:
                if not (data := data.lstrip(b"\0")):
                    continue
                is_bzip2 = data.startswith(b"B")
                stream = bz2.BZ2Decompressor() if is_bzip2 else lzma.LZMADecompressor(memlimit=limits.XZ_MEMORY)
            if output := stream.decompress(data, CHUNK):
                yield output
            data, stream = (stream.unused_data, None) if stream.eof else (b"", stream)
    except (lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno:  # It is from reading, and not from bz2.
            raise
        if "Memory usage limit" in str(error):
            raise LimitError(f"the xz stream needs memory past the limit of {limits.XZ_MEMORY:,} bytes") from None
        raise FormatError(f"the xz or bzip2 stream is damaged ({error})") from None
    if stream is not None:
        raise FormatError("the xz or bzip2 stream is cut short")


class CompressedBlocks:
    """A stream that is read once and kept in memory, as a `Reader`. All but its start is kept compressed."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        stream, compress = ChunkReader(chunks), zstandard.ZstdCompressor(level=1).compress
        self._blocks: list[bytes] = []
        self.size = 0
        while block := stream.read(CHUNK):
            self._blocks.append(block if len(self._blocks) < _PLAIN_BLOCKS else compress(block))
            self.size += len(block)

    def read(self, offset: int, size: int) -> bytes:
        parts = []
        for number in range(offset // CHUNK, -(-min(offset + size, self.size) // CHUNK)):
            block = self._blocks[number] if number < _PLAIN_BLOCKS else zstandard.decompress(self._blocks[number])
            parts.append(block[max(0, offset - number * CHUNK) : offset + size - number * CHUNK])
        return b"".join(parts)

    def close(self) -> None:
        pass


def inflating(file: Reader) -> Reader:
    """The content of a file that may be compressed. If it is, read it in order: going back starts it again."""
    return Rewinding(lambda: decompressed(all_chunks(file))) if codec_of(file.read(0, MAGIC_SIZE)) else file


def gzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The stream as gzip. zlib is slower than isal but packs tighter, and the link costs more than the builder."""
    compressor = zlib.compressobj(wbits=31)
    yield from filter(None, map(compressor.compress, chunks))
    yield compressor.flush()


def _gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    member = None
    try:
        for data in chunks:
            while data or (member and not member.needs_input):
                if member is None:
                    if not (data := data.lstrip(b"\0")):  # Writers pad the last member to a block.
                        break
                    member = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)
                if output := member.decompress(data, CHUNK):
                    yield output
                data = b""
                if member.eof:
                    data, member = member.unused_data, None
    except igzip_lib.IsalError as error:  # type: ignore[misc]  # Its stubs have an instance for the class.
        raise FormatError(f"the gzip stream is damaged ({error})") from None
    if member is not None:
        raise FormatError("the gzip stream is cut short")


def _unzstd(stream: ChunkReader) -> Iterator[bytes]:
    """A cut stream just ends early here; the format inside, or its digest, must notice."""
    decompressor = zstandard.ZstdDecompressor(max_window_size=limits.ZSTD_WINDOW)
    reader = decompressor.stream_reader(cast(BinaryIO, stream), CHUNK, read_across_frames=True, closefd=False)
    try:
        while chunk := reader.read(CHUNK):
            yield chunk
    except zstandard.ZstdError as error:
        if "too much memory" in str(error):
            raise LimitError(f"the zstd stream needs a window past the limit of {limits.ZSTD_WINDOW:,} bytes") from None
        raise FormatError(f"the zstd stream is damaged ({error})") from None
