"""A file that the user names as a destination."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from ocistore.errors import UsageError
from ocistore.linux.files import replacing


@contextmanager
def output_file(path: str, *, seekable: bool = False) -> Iterator[BinaryIO]:
    """A regular file appears whole or not at all. `-` is standard output; a device or a pipe is written in place."""
    if path != "-" and (not os.path.exists(path) or os.path.isfile(path)):
        with replacing(os.path.realpath(path)) as file:
            yield file
    elif seekable and (path == "-" or not stat.S_ISBLK(os.stat(path).st_mode)):
        raise UsageError(f"SquashFS can be written only to a file or a block device, not to {path}")
    elif path == "-":
        if sys.stdout.isatty():
            raise UsageError("standard output is a terminal; redirect it, or name a file")
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with open(path, "wb") as file:
            yield file


def size_of(path: str) -> int | None:
    """None for a pipe or a device."""
    return os.path.getsize(path) if path != "-" and os.path.isfile(path) else None
