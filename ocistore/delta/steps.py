"""Reading the steps of a delta, which say how each file travels. Patches are applied ahead, on a second core."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple

from ocistore.delta.base import NEW, SAME, Base
from ocistore.delta.patch import WINDOW, read_windows
from ocistore.delta.wire import damaged, number, read_number
from ocistore.formats.chunks import ChunkReader, reader_chunks
from ocistore.formats.tar import Member
from ocistore.store.content.reader import ContentStore
from ocistore.tree.entry import Entry

_AHEAD = 12 << 20
"""The memory that what has been read ahead may take."""
_PIECE_COST = 1024
_WORTH_A_THREAD = 128 << 10


class Step(NamedTuple):
    """One member of the new image, and where its content comes from."""

    member: Member
    same: Entry | None
    """The base's file, if the content is that file's."""
    chunks: Iterator[bytes]
    """Or else the content, which must be taken before the next step."""


class _Piece(NamedTuple):
    """Part of a step that has been read ahead. `cost` is the memory that it holds meanwhile."""

    position: int
    member: Member
    same: Entry | None = None
    make: Callable[[], bytes] = bytes
    cost: int = 0


class Steps:
    """The steps of one delta. Close it, to end its thread."""

    def __init__(self, content: ContentStore, base: Base, stream: ChunkReader) -> None:
        self._content, self._base, self._stream = content, base, stream
        self.thread = ThreadPoolExecutor(1, "patch")
        self.named = bytearray()
        """The position of each base file that has been named."""
        self._last = 0

    def close(self) -> None:
        self.thread.shutdown(cancel_futures=True)

    def read(self, members: Iterable[Member]) -> Iterator[Step]:
        """A step for each member, in order. The members are taken some way ahead."""
        pieces = chain.from_iterable(self._pieces(position, member) for position, member in enumerate(members))
        for _, of_one_file in groupby(_ahead(pieces), attrgetter("position")):
            first = next(of_one_file)
            yield Step(first.member, first.same, (piece.make() for piece in of_one_file))  # noqa: B031

    def _pieces(self, position: int, member: Member) -> Iterator[_Piece]:
        """The first piece has no content."""
        if not member.entry.size:
            yield _Piece(position, member)
            return
        how = read_number(self._stream, NEW)
        old = None if how == NEW else self._base_file()
        if how == SAME and old and old.size != member.entry.size:
            raise damaged("it takes a file from the base that has another size")
        yield _Piece(position, member, old if how == SAME else None)
        if old is None:
            for data in self._stream.pieces(member.stored):
                yield _Piece(position, member, make=partial(bytes, data), cost=len(data))
        elif how != SAME:
            yield from self._patch(position, member, old)

    def _patch(self, position: int, member: Member, old: Entry) -> Iterator[_Piece]:
        source = _Source(self._content, old)
        for window in read_windows(self._stream, old.size, member.stored):
            job = partial(window.apply, source)
            make = job if old.size < _WORTH_A_THREAD else self.thread.submit(job).result
            yield _Piece(position, member, make=make, cost=window.size)

    def _base_file(self) -> Entry:
        self._last += read_number(self._stream, len(self._base.files) - 1 - self._last, -self._last)
        self.named += number(self._last)
        return self._base.files[self._last]


class _Source:
    """The old side of a patch. One window's part of it overlaps the last one's, which is not decompressed again."""

    def __init__(self, content: ContentStore, old: Entry) -> None:
        self._content, self._old = content, old
        self._start, self._last = 0, b""

    def read(self, offset: int, size: int) -> bytes:
        known = self._last[offset - self._start : offset - self._start + size] if offset >= self._start else b""
        self.close()
        with closing(self._content.open(self._old.content, self._old.size)) as reader:
            data = b"".join([known, *reader_chunks(reader, offset + len(known), size - len(known))])
        if self._old.size > WINDOW:
            self._start, self._last = offset, data
        return data

    def close(self) -> None:
        self._last = b""


def _ahead(pieces: Iterator[_Piece]) -> Iterator[_Piece]:
    waiting, held = deque[_Piece](), 0
    for piece in pieces:
        waiting.append(piece)
        held += piece.cost + _PIECE_COST
        while held > _AHEAD:
            held -= waiting[0].cost + _PIECE_COST
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()
