"""Holes: the parts of a file that read as zeros and take no disk."""

import ctypes
import os
from contextlib import suppress

from ocistore.linux import libc
from ocistore.linux.files import opened

_KEEP_SIZE, _PUNCH_HOLE = 1, 2
_PIECE = 64 << 10
# On 32-bit machines glibc's plain function takes 32-bit offsets. musl has only the plain one, with 64 bits.
_FALLOCATE = "fallocate64" if hasattr(ctypes.CDLL(None), "fallocate64") else "fallocate"


def dig_holes(path: str) -> None:
    """Give back the blocks in which a file has only zeros. What cannot be read or given back stays as it is."""
    zeros = bytes(_PIECE)
    with opened(path, os.O_RDWR) as fd:
        for start in range(0, os.fstat(fd).st_size, _PIECE):
            with suppress(OSError):
                if os.pread(fd, _PIECE, start) == zeros:
                    extent = ctypes.c_int64(start), ctypes.c_int64(_PIECE)
                    libc.call(_FALLOCATE, fd, _KEEP_SIZE | _PUNCH_HOLE, *extent, path=path)
