"""Writing the data of a SquashFS image: files' contents, in the order in which they come, compressed on all cores."""

import os
import struct
from array import array
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import accumulate
from typing import NamedTuple, Protocol

from ocistore.formats.chunks import ZEROS, zeros
from ocistore.formats.squashfs.blocks import STORED_DATA, STORED_METADATA, SUPERBLOCK, stored_size
from ocistore.formats.squashfs.codecs import LZ4, compressor
from ocistore.formats.squashfs.inodes import NONE
from ocistore.linux.files import Buffer

BLOCK_SIZE = 128 << 10

_BATCH = 8
_THREADS = min(os.cpu_count() or 1, 4)
# The kernel wants to be told that LZ4's blocks are of version 1. It is the only codec whose options are required.
_LZ4_OPTIONS = struct.pack("<HII", STORED_METADATA | 8, 1, 0)


class Output(Protocol):
    """The file that an image is written to."""

    def write(self, data: bytes, /) -> object: ...

    def seek(self, position: int, /) -> object: ...

    def truncate(self, size: int, /) -> object: ...


class Placement(NamedTuple):
    """Where a file's content is. A small file shares a block with others, which is then called a fragment."""

    size: int
    number: int
    """Of its fragment, or else of its first block."""
    offset: int = NONE
    """In its fragment."""

    @property
    def blocks(self) -> range:
        """The numbers of the blocks that it has to itself."""
        return range(self.number, self.number + (-(-self.size // BLOCK_SIZE) if self.offset == NONE else 0))


def codec_options(codec: int) -> bytes:
    """What follows the superblock."""
    return _LZ4_OPTIONS if codec == LZ4 else b""


def data_start(codec: int) -> int:
    return SUPERBLOCK.size + len(codec_options(codec))


def block_positions(codec: int, words: Iterable[int]) -> "array[int]":
    """Where each block starts, and then where the last one ends."""
    return array("Q", accumulate(map(stored_size, words), initial=data_start(codec)))


class DataWriter:
    """The start of an image, up to its tables. Close it, to end its threads."""

    def __init__(self, output: Output, codec: int) -> None:
        self.output, self.codec = output, codec
        self.words = array("I")
        """For each block that has been written: its size on the disk, and whether it is stored as it is."""
        self.fragments = array("I")
        """The number of each fragment's block."""
        self._blocks = self._stream_start = 0
        self._batch: list[Buffer] = []
        self._fragment = bytearray()
        self._threads = ThreadPoolExecutor(_THREADS, "compress")
        self._jobs: deque[Future[tuple[list[int], bytes]]] = deque()
        output.write(bytes(data_start(codec)))

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def add(self, data: Buffer) -> Placement:
        """Add a file. Its bytes must not change afterwards."""
        if not 0 < len(data) < BLOCK_SIZE:
            return self.add_stream([data])
        if len(self._fragment) + len(data) > BLOCK_SIZE:
            self._end_fragment()
        self._fragment += data
        return Placement(len(data), len(self.fragments), len(self._fragment) - len(data))

    def add_stream(self, pieces: Iterable[Buffer | int]) -> Placement:
        """Add a file in blocks of its own. A number among the pieces stands for that many zeros."""
        self._stream_start, size, partial = self._blocks, 0, bytearray()
        for piece in pieces:
            for chunk in zeros(piece) if isinstance(piece, int) else [piece]:
                view, size = memoryview(chunk), size + len(chunk)
                if partial:
                    lacking = BLOCK_SIZE - len(partial)
                    partial += view[:lacking]
                    if len(partial) < BLOCK_SIZE:
                        continue
                    self._add_own_block(partial)
                    view = view[lacking:]
                whole = len(view) - len(view) % BLOCK_SIZE
                for start in range(0, whole, BLOCK_SIZE):
                    self._add_own_block(view[start : start + BLOCK_SIZE])
                partial = bytearray(view[whole:])
        if partial:
            self._add_own_block(partial)
        return Placement(size, self._stream_start)

    def take_back(self) -> None:
        """Undo the `add_stream` that has just ended, or failed."""
        self._drain()
        del self.words[self._stream_start :]
        self._blocks, end = self._stream_start, data_start(self.codec) + sum(map(stored_size, self.words))
        self.output.truncate(end)
        self.output.seek(end)

    def finish(self) -> None:
        """Write all that is waiting. Only then are `words` and `fragments` complete."""
        if self._fragment:
            self._end_fragment()
        self._drain()

    def _end_fragment(self) -> None:
        self.fragments.append(self._blocks)
        self._add_block(self._fragment)
        self._fragment = bytearray()

    def _add_own_block(self, block: Buffer) -> None:
        """A block of zeros is a hole, which is left out."""
        self._add_block(b"" if ZEROS.startswith(block) else block)

    def _add_block(self, block: Buffer) -> None:
        self._blocks += 1
        self._batch.append(block)
        if len(self._batch) == _BATCH:
            self._submit()
            while self._jobs and (len(self._jobs) > 2 * _THREADS or self._jobs[0].done()):
                self._write_oldest()

    def _submit(self) -> None:
        self._jobs.append(self._threads.submit(_compressed, self.codec, self._batch))
        self._batch = []

    def _drain(self) -> None:
        self._submit()
        while self._jobs:
            self._write_oldest()

    def _write_oldest(self) -> None:
        words, data = self._jobs.popleft().result()
        self.output.write(data)
        self.words.extend(words)


def _compressed(codec: int, blocks: list[Buffer]) -> tuple[list[int], bytes]:
    """The blocks' size words, and their bytes. One that does not shrink is stored as it is."""
    compress = compressor(codec)
    parts = [min(block, compress(block), key=len) if block else block for block in blocks]
    words = [
        len(part) | STORED_DATA * (part is block and len(part) > 0) for part, block in zip(parts, blocks, strict=True)
    ]
    return words, b"".join(parts)
