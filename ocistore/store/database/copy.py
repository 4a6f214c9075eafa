"""The copy of the catalog: the bytes of its file as of the last commit, followed by their CRC-32.

SQLite has no checksums, so comparing the two is the only way to notice a flipped bit. And since the copy is a database
file too, it can take the catalog's place by a rename, on a disk that has no free byte.
"""

import os
from binascii import crc32
from contextlib import suppress

from ocistore.linux.files import opened, sync_directory, write_all

_BLOCK = 4096
# Fields of SQLite's file header.
_PAGE_SIZE, _COMMITS, _PAGES = slice(16, 18), slice(24, 28), slice(28, 32)
_USER_VERSION, _COMMITS_AGAIN = slice(60, 64), slice(92, 96)


def load_copy(path: str) -> bytes | None:
    """The catalog's bytes; None if the copy is missing or damaged."""
    try:
        with open(path, "rb") as file:
            data = file.read()
    except OSError:
        return None
    size = int.from_bytes(data[_PAGE_SIZE]) * int.from_bytes(data[_PAGES])
    return data[:size] if size and data[size : size + 4] == _checksum(data[:size]) else None


def save_copy(path: str, image: bytes) -> None:
    """Write the blocks that differ, durably. A power cut may spoil the copy, so the catalog must be whole meanwhile."""
    data, old = image + _checksum(image), b""
    try:
        with open(path, "rb") as file:
            old = file.read(len(data))
    except OSError:
        with suppress(FileNotFoundError):
            os.unlink(path)  # It has a bad block.
    if old == data:
        return
    with opened(path, os.O_RDWR | os.O_CREAT) as fd:
        if len(old) < len(data):  # First, so that a full disk leaves the old copy whole.
            os.posix_fallocate(fd, 0, len(data))
        for start in range(0, len(data), _BLOCK):
            if (block := data[start : start + _BLOCK]) != old[start : start + _BLOCK]:
                os.lseek(fd, start, os.SEEK_SET)
                write_all(fd, block)
        os.fdatasync(fd)
    if not old:
        sync_directory(os.path.dirname(path))


def is_later(image: bytes, other: bytes) -> bool:
    """Whether a catalog has had commits since another. SQLite counts them twice, so no flipped bit can feign one."""
    return image[_COMMITS] == image[_COMMITS_AGAIN] and image[_COMMITS] > other[_COMMITS]


def format_of(image: bytes) -> int:
    """The least format of a catalog's store. Formats 1 and 2 leave SQLite's `user_version` at 0; later ones set it."""
    return int.from_bytes(image[_USER_VERSION]) or 1


def _checksum(image: bytes) -> bytes:
    return crc32(image).to_bytes(4)
