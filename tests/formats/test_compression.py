import gzip
import random

import pytest
import zstandard

from ocistore.errors import FormatError
from ocistore.formats.chunks import CHUNK
from ocistore.formats.compression import decompressed

ONE, TWO = random.Random(1).randbytes(5000), b"two" * 5000
SKIPPABLE = b"\x50\x2a\x4d\x18\x03\0\0\0abc"


@pytest.mark.parametrize("chunk", [1, 7, 4096, 1 << 20])
@pytest.mark.parametrize(
    "data",
    [
        ONE + TWO,
        gzip.compress(ONE) + gzip.compress(b"") + gzip.compress(TWO) + bytes(100),
        SKIPPABLE + zstandard.compress(ONE) + SKIPPABLE + zstandard.compress(TWO),
    ],
    ids=["plain", "gzip", "zstd"],
)
def test_every_member_and_frame_is_read(data, chunk):
    assert b"".join(decompressed(data[at : at + chunk] for at in range(0, len(data), chunk))) == ONE + TWO


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_a_bomb_comes_out_in_bounded_chunks(compress):
    sizes = [len(chunk) for chunk in decompressed([compress(bytes(30 * CHUNK))])]
    assert sum(sizes) == 30 * CHUNK and max(sizes) <= CHUNK


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(TWO)[:-3],
        gzip.compress(TWO)[:-8] + bytes(8),
        gzip.compress(TWO) + b"junk after the end",
        zstandard.compress(TWO)[:4] + ONE,
    ],
    ids=["cut", "checksum", "junk", "zstd"],
)
def test_damage_is_an_error(data):
    with pytest.raises(FormatError, match="stream is"):
        list(decompressed([data]))
