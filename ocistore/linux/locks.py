"""Locks on ranges of an empty file. They need no disk space, and they die with their process."""

import errno
import fcntl
import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from ocistore.linux.files import opened

_FLOCK = struct.Struct("hhqqi4x")


class LockFile:
    """One owner of locks. Two LockFiles exclude each other even within a process, or a thread."""

    def __init__(self, path: str, flags: int = os.O_RDWR | os.O_CREAT) -> None:
        """It works on a read-only filesystem too. If the file is missing there, it excludes nobody."""
        self._is_writable = bool(flags & os.O_RDWR)
        try:
            self._fd = os.open(path, flags, 0o600)
        except OSError as error:
            if error.errno != errno.EROFS and not (flags & os.O_CREAT and _is_on_read_only(path)):
                raise
            is_missing = flags & os.O_CREAT and not os.path.exists(path)
            self._fd = _nameless_file() if is_missing else os.open(path, os.O_RDONLY)
            self._is_writable = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Give up every lock."""
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def fileno(self) -> int:
        return self._fd

    def acquire(self, start: int, length: int = 1, *, shared: bool = False, wait: bool = True) -> bool:
        """Lock a range. Returns False if that would take waiting and `wait` is off."""
        if not shared and not self._is_writable:
            return self._acquire_alone(start, length, wait)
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

    def _acquire_alone(self, start: int, length: int, wait: bool) -> bool:
        """A descriptor that cannot write takes only shared locks. One that nobody shares serves among such owners."""
        while self.acquire(start, length, shared=True, wait=wait):
            if not self.taken(start, length):
                return True
            self.release(start, length)
            if not wait:
                break
            time.sleep(0.002 + os.urandom(1)[0] / 20_000)  # At random, so that two do not give way for ever.
        return False

    def _call(self, command: int, kind: int, start: int, length: int) -> bytes:
        return fcntl.fcntl(self._fd, command, _FLOCK.pack(kind, os.SEEK_SET, start, length, 0))


def _nameless_file() -> int:
    from ocistore.linux import libc

    return libc.memory_file(b"locks")


def _is_on_read_only(path: str) -> bool:
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return bool(os.statvfs(path).f_flag & os.ST_RDONLY)


@contextmanager
def locked(path: str, start: int = 0, *, wait: bool = True) -> Iterator[bool]:
    """Yields whether it has the lock, which it always does with `wait`."""
    with LockFile(path) as locks:
        yield locks.acquire(start, wait=wait)


def is_unopened(path: str) -> bool:
    """Whether no process and no loop device has a file open, in any namespace. Only then is a lease granted."""
    import signal

    with suppress(OSError), opened(path) as fd:
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)  # It is ignored, and would tell of an open that comes meanwhile.
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        return True
    return False
