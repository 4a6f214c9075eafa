"""The pack that one writer fills. Its blocks are paid for as they come, so a dry run's need is exact."""

import os
from collections.abc import Callable, Iterable, Iterator

from ocistore.errors import NoSpaceError
from ocistore.linux.files import Buffer, write_all
from ocistore.store.packs.writer import PackWriter


class NewPack(PackWriter):
    """A pack in a staging directory; or nowhere, for a dry run."""

    def __init__(
        self, fd: int | None, codec: int, block: int, pay: Callable[[int], None], most_unpacked: float
    ) -> None:
        """`pay` takes a negative size for what is given back. The descriptor stays the caller's."""
        self.file = _PaidFile(fd, block, pay)
        super().__init__(self.file, codec)
        self._unpacked, self._most_unpacked = 0, most_unpacked

    def count(self, size: int) -> None:
        """Count content as it is before it is compressed. Zeros take no disk, so space alone would stop no bomb."""
        self._unpacked += size
        if self._unpacked > self._most_unpacked:
            raise NoSpaceError(
                f"not enough space: its new files unpack to at least {self._unpacked:,} bytes, "
                "which is far more than the store could ever have"
            )

    def counting(self, pieces: Iterable[Buffer | int]) -> Iterator[Buffer | int]:
        """Holes have a limit of their own."""
        for piece in pieces:
            self.count(0 if isinstance(piece, int) else len(piece))
            yield piece


class _PaidFile:
    """A file whose blocks are paid for before they are written."""

    def __init__(self, fd: int | None, block: int, pay: Callable[[int], None]) -> None:
        self._fd, self._block, self._pay = fd, block, pay
        self._position = self._paid = 0

    def write(self, data: bytes) -> None:
        self._position += len(data)
        if self._position > self._paid:
            self._pay_up_to(self._position)
        if self._fd is not None:
            write_all(self._fd, data)

    def seek(self, position: int) -> None:
        self._position = position
        if self._fd is not None:
            os.lseek(self._fd, position, os.SEEK_SET)

    def truncate(self, size: int) -> None:
        if self._fd is not None:
            os.ftruncate(self._fd, size)
        self._pay_up_to(size)

    def _pay_up_to(self, end: int) -> None:
        end += -end % self._block
        self._pay(end - self._paid)
        self._paid = end
