"""What flash does to a file. Each harm takes the file's path, and a `random.Random`."""

import os

from tests.kit.commands import overwrite


def flip_bit(path, bit):
    _change(path, bit // 8, 1, lambda old: bytes([old[0] ^ 1 << bit % 8]))


def zero_page(path, page):
    _change(path, page * 4096, 4096, lambda old: bytes(len(old)))


def _change(path, start, length, change):
    """In place, so that it takes no room on a full disk."""
    path.chmod(0o600)
    start += path.stat().st_size if start < 0 else 0
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), change(os.pread(file.fileno(), length, start)), start)


def _flip(path, choose):
    """In a byte that is not zero where there is one, since most of a database or a filesystem is unused."""
    data = path.read_bytes()
    if data:
        places = [choose.randrange(len(data)) for _ in range(2000)]
        flip_bit(path, 8 * next((place for place in places if data[place]), places[0]) + choose.randrange(8))


HARMS = {
    "zeroed": lambda path, _: overwrite(path, bytes(path.stat().st_size)),
    "first block zeroed": lambda path, _: zero_page(path, 0),
    "cut short": lambda path, choose: overwrite(path, path.read_bytes()[: choose.randrange(path.stat().st_size or 1)]),
    "cut to nothing": lambda path, _: overwrite(path, b""),
    "one bit flipped": _flip,
    "deleted": lambda path, _: path.unlink(),
}
