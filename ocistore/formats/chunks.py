"""Streams of chunks: making them, verifying them, and reading them by the byte."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator

from ocistore.errors import FormatError, IntegrityError
from ocistore.spec.digest import Digest
from ocistore.tree.entry import Reader

CHUNK = 1 << 20
ZEROS = bytes(CHUNK)


class Bytes:
    """Bytes in memory, as a `Reader`."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def read(self, offset: int, size: int) -> bytes:
        return self._data[offset : offset + size]

    def close(self) -> None:
        pass


class FileRange:
    """The start of a file, as a `Reader`. It owns the descriptor."""

    def __init__(self, fd: int, size: int) -> None:
        self._fd, self._size = fd, size

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._fd, min(size, self._size - offset), offset) if offset < self._size else b""

    def close(self) -> None:
        os.close(self._fd)


class Slice:
    """Part of another reader, which stays open."""

    def __init__(self, whole: Reader, start: int, size: int) -> None:
        self._whole, self._start, self._size = whole, start, size

    def read(self, offset: int, size: int) -> bytes:
        return self._whole.read(self._start + offset, min(size, self._size - offset)) if offset < self._size else b""

    def close(self) -> None:
        pass


class Rewinding:
    """A stream as a `Reader`. Reading backwards starts it again, which costs time but no disk."""

    def __init__(self, chunks: Callable[[], Iterable[bytes]]) -> None:
        self._chunks = chunks
        self.rewind()

    def rewind(self) -> None:
        self._stream, self._at = ChunkReader(self._chunks()), 0

    def read(self, offset: int, size: int) -> bytes:
        if offset < self._at:
            self.rewind()
        while self._at < offset and (skipped := self._stream.read(min(CHUNK, offset - self._at))):
            self._at += len(skipped)
        data = self._stream.read(size)
        self._at += len(data)
        return data

    def close(self) -> None:
        pass


def all_chunks(reader: Reader) -> Iterator[bytes]:
    offset = 0
    while chunk := reader.read(offset, CHUNK):
        offset += len(chunk)
        yield chunk


def file_chunks(fd: int, start: int, size: int) -> Iterator[bytes]:
    """A range of a file, or as much of it as exists. The file's position is left alone."""
    end = start + size
    while start < end and (chunk := os.pread(fd, min(CHUNK, end - start), start)):
        start += len(chunk)
        yield chunk


def reader_chunks(reader: Reader, start: int, size: int) -> Iterator[bytes]:
    for offset in range(start, start + size, CHUNK):
        yield reader.read(offset, min(CHUNK, start + size - offset))


def zeros(size: int) -> Iterator[bytes]:
    for offset in range(0, size, CHUNK):
        yield ZEROS[: size - offset]


def counted(chunks: Iterable[bytes], advance: Callable[[int], None]) -> Iterator[bytes]:
    for chunk in chunks:
        advance(len(chunk))
        yield chunk


def sha256_of(chunks: Iterable[bytes | bytearray]) -> bytes:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()


class Tally:
    """The digest and size of the chunks that have passed through."""

    def __init__(self) -> None:
        self._sha256 = hashlib.sha256()
        self.size = 0

    def add(self, chunk: bytes | bytearray | memoryview) -> None:
        self._sha256.update(chunk)
        self.size += len(chunk)

    def watch(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self.add(chunk)
            yield chunk

    @property
    def digest(self) -> Digest:
        return Digest.from_raw(self._sha256.digest())

    def expect(self, digest: Digest, what: str = "digest") -> None:
        if self.digest != digest:
            raise IntegrityError(f"its {what} should be {digest}, but is {self.digest}")


def verified(chunks: Iterable[bytes], digest: Digest, size: int) -> Iterator[bytes]:
    """Pass chunks on, and fail where the stream would end if they were not the right ones. Excess is cut off."""
    tally = Tally()
    for chunk in tally.watch(chunks):
        if tally.size > size:
            raise IntegrityError(f"it is longer than its stated size of {size:,} bytes")
        yield chunk
    if tally.size < size:
        raise IntegrityError(f"it is cut short: its size should be {size:,} bytes, but is {tally.size:,}")
    tally.expect(digest)


class ChunkReader:
    """A stream of chunks, which can be read in pieces of any size."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._chunk = b""
        self._at = 0

    def read(self, size: int, /) -> bytes:
        """Fewer than `size` bytes come back only at the end of the stream."""
        start, end = self._at, self._at + size
        if end <= len(self._chunk):
            self._at = end
            return self._chunk[start:end]
        pieces = list(self._pieces(size))
        is_one_chunk = len(pieces) == 1 and len(pieces[0]) == len(self._chunk)
        return self._chunk if is_one_chunk else b"".join(pieces)

    def exactly(self, size: int) -> bytes:
        data = self.read(size)
        if len(data) < size:
            raise _cut()
        return data

    def pieces(self, size: int) -> Iterator[memoryview]:
        """Exactly `size` bytes, with no copying."""
        for piece in self._pieces(size):
            size -= len(piece)
            yield piece
        if size:
            raise _cut()

    def peek(self, size: int) -> bytes:
        while len(self._chunk) - self._at < size and (chunk := next(self._chunks, None)) is not None:
            self._chunk, self._at = self._chunk[self._at :] + chunk, 0
        return self._chunk[self._at : self._at + size]

    def rest(self) -> Iterator[bytes]:
        chunk, self._chunk, self._at = self._chunk[self._at :], b"", 0
        if chunk:
            yield chunk
        for chunk in self._chunks:  # Not `yield from`: dropping this iterator must not close the stream under it.
            yield chunk

    def _pieces(self, size: int) -> Iterator[memoryview]:
        while size:
            if self._at == len(self._chunk):
                chunk = next(self._chunks, None)
                if chunk is None:
                    return
                self._chunk, self._at = chunk, 0
            piece = memoryview(self._chunk)[self._at : self._at + size]
            self._at += len(piece)
            size -= len(piece)
            yield piece


def _cut() -> FormatError:
    return FormatError("the stream is cut short in the middle of a file")
