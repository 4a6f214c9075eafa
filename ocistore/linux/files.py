"""Descriptors, whole writes, and writes that survive a power cut."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

Buffer = bytes | bytearray | memoryview

FILE_TIME_STEP = 2.0
"""Two writes that are closer together than this, in seconds, may leave a file the same time."""


@contextmanager
def opened(path: str, flags: int = os.O_RDONLY, mode: int = 0o600) -> Iterator[int]:
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def entries_of(directory: str) -> Iterator[os.DirEntry[str]]:
    """What is in a directory. One that is missing counts as empty: a read-only filesystem cannot make it again."""
    with suppress(FileNotFoundError), os.scandir(directory) as entries:
        yield from entries


def write_all(fd: int, data: Buffer) -> None:
    written = os.write(fd, data)
    while written < len(data):
        written += os.write(fd, memoryview(data)[written:])


def sync_directory(path: str) -> None:
    with opened(path) as fd:
        os.fsync(fd)


def make_directories(path: str, mode: int = 0o777) -> None:
    """As `os.makedirs`, but durably: syncing a file does not save the new directories that lead to it."""
    parent = os.path.dirname(path := os.path.abspath(path))
    if not os.path.isdir(path):
        if not os.path.exists(parent):
            make_directories(parent)
        os.makedirs(path, mode, exist_ok=True)
        with suppress(PermissionError):  # A directory can be writable and not readable.
            sync_directory(parent)


@contextmanager
def replacing(path: str, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends well: whole and durable, or not at all."""
    directory = os.path.dirname(os.path.abspath(path))
    draft = os.path.join(directory, f".ocistore-{os.urandom(6).hex()}")
    try:
        fd = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        with open(fd, "w+b") as file:
            yield file
            file.flush()
            os.fsync(fd)
        os.rename(draft, path)
    except BaseException:
        with suppress(FileNotFoundError):
            os.unlink(draft)
        raise
    sync_directory(directory)


def file_state(path: str) -> tuple[int, ...]:
    """What changes when a file is written or replaced; empty if it cannot be found."""
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns
