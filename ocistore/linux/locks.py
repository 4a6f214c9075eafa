"""Locks on ranges of an empty file. They need no disk space, and they die with their process."""

import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

_FLOCK = struct.Struct("hhqqi4x")


class LockFile:
    """One owner of locks. Two LockFiles exclude each other even within a process, or a thread."""

    def __init__(self, path: str, flags: int = os.O_RDWR | os.O_CREAT) -> None:
        """One that is opened only for reading, as a directory must be, can take only shared locks."""
        self._fd = os.open(path, flags, 0o600)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Give up every lock."""
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def acquire(self, start: int, length: int = 1, *, shared: bool = False, wait: bool = True) -> bool:
        """Lock a range. Returns False if that would take waiting and `wait` is off."""
        try:
            command = fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK
            self._call(command, fcntl.F_RDLCK if shared else fcntl.F_WRLCK, start, length)
        except BlockingIOError:
            return False
        return True

    def release(self, start: int, length: int = 1) -> None:
        self._call(fcntl.F_OFD_SETLK, fcntl.F_UNLCK, start, length)

    def taken(self, start: int, length: int = 1) -> range | None:
        """One lock of another owner that touches the range, if there is any."""
        kind, _, start, length, _ = _FLOCK.unpack(self._call(fcntl.F_OFD_GETLK, fcntl.F_WRLCK, start, length))
        return None if kind == fcntl.F_UNLCK else range(start, start + length)

    def all_taken(self, start: int, end: int) -> list[range]:
        """The locks of other owners from `start` up to `end`, in no order. They must not overlap each other."""
        found, gaps = [], [(start, end)]
        while gaps:
            start, end = gaps.pop()
            if start < end and (lock := self.taken(start, end - start)):
                found.append(lock)
                gaps += [(start, lock.start), (lock.stop, end)]
        return found

    def _call(self, command: int, kind: int, start: int, length: int) -> bytes:
        return fcntl.fcntl(self._fd, command, _FLOCK.pack(kind, os.SEEK_SET, start, length, 0))


@contextmanager
def locked(path: str, start: int = 0, *, shared: bool = False) -> Iterator[None]:
    with LockFile(path) as locks:
        locks.acquire(start, shared=shared)
        yield
