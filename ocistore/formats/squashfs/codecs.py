"""The six compressors, each loaded only if an image uses it. We read all of them, and write three."""

from collections.abc import Callable
from functools import partial

from ocistore.errors import FormatError
from ocistore.linux.files import Buffer

GZIP, LZMA, LZO, XZ, LZ4, ZSTD = range(1, 7)

_LZMA_MEMORY = 32 << 20


def _gzip(data: Buffer, most: int) -> bytes | None:
    from isal import isal_zlib

    stream = isal_zlib.decompressobj()
    block = stream.decompress(data, most + 1)
    return block if stream.eof else None


def _lzma(data: Buffer, most: int) -> bytes | None:
    """Also xz, whose stream names its own filters."""
    import lzma

    stream = lzma.LZMADecompressor(memlimit=_LZMA_MEMORY)
    block = stream.decompress(data, most + 1)
    return block if stream.eof else None


def _lzo(data: Buffer, most: int) -> bytes | None:
    from lzallright import LZOCompressor

    # This one takes no bound, but LZO cannot expand more than 255 times.
    return LZOCompressor.decompress(bytes(data), most)


def _lz4(data: Buffer, most: int) -> bytes | None:
    import lz4.block

    block: bytes = lz4.block.decompress(data, uncompressed_size=most)
    return block


def _zstd(data: Buffer, most: int) -> bytes | None:
    import zstandard

    if zstandard.frame_content_size(data) > most:  # The library would allocate whatever the frame states.
        return None
    return zstandard.ZstdDecompressor().decompress(data, max_output_size=most)


_CODECS = {GZIP: _gzip, LZMA: _lzma, LZO: _lzo, XZ: _lzma, LZ4: _lz4, ZSTD: _zstd}


def decompress(codec: int, data: Buffer, most: int) -> bytes:
    """`most` is how many bytes the block may have."""
    if codec not in _CODECS:
        raise FormatError(f"the SquashFS image has the unknown compressor {codec}")
    try:
        block = _CODECS[codec](data, most)
    except ImportError:
        raise
    except Exception:  # Each library has error classes of its own.
        block = None
    if block is None or len(block) > most:
        raise damaged("a block does not decompress")
    return block


def compressor(codec: int) -> Callable[[Buffer], bytes]:
    """A function that compresses a block, for one thread. gzip is for links, so it is tight; the others are quick."""
    if codec == LZ4:
        import lz4.block

        return partial(lz4.block.compress, store_size=False)
    if codec == ZSTD:
        import zstandard

        return zstandard.ZstdCompressor(level=1).compress
    import zlib

    return partial(zlib.compress, level=9)


def damaged(how: str) -> FormatError:
    return FormatError(f"the SquashFS image is damaged: {how}")
