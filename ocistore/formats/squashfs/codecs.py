"""The six compressors. Each is given the most bytes that a block may have, and loaded only if an image uses it."""

from collections.abc import Callable

from ocistore.errors import FormatError

_LZMA_MEMORY = 32 << 20


def _gzip(data: bytes, most: int) -> bytes | None:
    from isal import isal_zlib

    stream = isal_zlib.decompressobj()
    block = stream.decompress(data, most + 1)
    return block if stream.eof else None


def _lzma(data: bytes, most: int) -> bytes | None:
    """Also xz, whose stream names its own filters."""
    import lzma

    stream = lzma.LZMADecompressor(memlimit=_LZMA_MEMORY)
    block = stream.decompress(data, most + 1)
    return block if stream.eof else None


def _lzo(data: bytes, most: int) -> bytes | None:
    from lzallright import LZOCompressor

    # This one takes no bound, but LZO cannot expand more than 255 times.
    return LZOCompressor.decompress(data, most)


def _lz4(data: bytes, most: int) -> bytes | None:
    import lz4.block

    return bytes(lz4.block.decompress(data, uncompressed_size=most))


def _zstd(data: bytes, most: int) -> bytes | None:
    import zstandard

    if zstandard.frame_content_size(data) > most:  # The library would allocate whatever the frame states.
        return None
    return zstandard.ZstdDecompressor().decompress(data, max_output_size=most)


_CODECS: dict[int, Callable[[bytes, int], bytes | None]] = {1: _gzip, 2: _lzma, 3: _lzo, 4: _lzma, 5: _lz4, 6: _zstd}


def decompress(codec: int, data: bytes, most: int) -> bytes:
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


def damaged(how: str) -> FormatError:
    return FormatError(f"the SquashFS image is damaged: {how}")
