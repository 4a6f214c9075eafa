"""Holes: the parts of a file that read as zeros and take no disk."""

import ctypes
import errno
import os
from collections.abc import Iterator
from contextlib import suppress

from ocistore.linux import libc
from ocistore.linux.files import opened

_KEEP_SIZE, _PUNCH_HOLE = 1, 2
_PIECE = 64 << 10
# On 32-bit machines glibc's plain function takes 32-bit offsets. musl has only the plain one, with 64 bits.
_FALLOCATE = "fallocate64" if hasattr(ctypes.CDLL(None), "fallocate64") else "fallocate"


def punch(fd: int, start: int, length: int) -> None:
    libc.call(_FALLOCATE, fd, _KEEP_SIZE | _PUNCH_HOLE, ctypes.c_int64(start), ctypes.c_int64(length))


def can_punch(path: str) -> bool:
    """Whether a file's filesystem makes holes. UBIFS, for one, does not. It is tried past the file's end."""
    try:
        with opened(path, os.O_RDWR) as fd:
            punch(fd, os.fstat(fd).st_size + _PIECE, _PIECE)
    except OSError as error:
        return error.errno != errno.EOPNOTSUPP
    return True


def data_ranges(path: str) -> Iterator[tuple[int, int]]:
    """Where each part of a file that is no hole starts and ends."""
    with opened(path) as fd:
        end = 0
        while True:
            try:
                start = os.lseek(fd, end, os.SEEK_DATA)
            except OSError as error:
                if error.errno == errno.ENXIO:
                    return
                raise
            yield start, (end := os.lseek(fd, start, os.SEEK_HOLE))


def dig_holes(path: str) -> None:
    """Give back the blocks in which a file has only zeros. What cannot be read or given back stays as it is."""
    zeros = bytes(_PIECE)
    with opened(path, os.O_RDWR) as fd:
        for start in range(0, os.fstat(fd).st_size, _PIECE):
            with suppress(OSError):
                if os.pread(fd, _PIECE, start) == zeros:
                    punch(fd, start, _PIECE)
