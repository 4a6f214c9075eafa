"""Calls into the C library."""

import ctypes
import os

_libc = ctypes.CDLL(None, use_errno=True)
_CLOSE_ON_EXEC = 1


def call(function: str, *arguments: object, path: str | None = None) -> int:
    """Call `function`, and raise OSError about `path` if it fails."""
    result: int = getattr(_libc, function)(*arguments)
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number), path)
    return result


def memory_file(name: bytes) -> int:
    """A descriptor of a new file that is only in memory. Some builds of Python have no `os.memfd_create`."""
    return call("memfd_create", name, _CLOSE_ON_EXEC)
