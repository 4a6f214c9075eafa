"""What flash does to a file. Each harm takes the file's path, and a `random.Random`."""

from tests.kit.commands import overwrite


def flip_bit(path, bit):
    data = bytearray(path.read_bytes())
    data[bit // 8] ^= 1 << bit % 8
    overwrite(path, data)


def zero_page(path, page):
    data = bytearray(path.read_bytes())
    data[page * 4096 : (page + 1) * 4096] = bytes(len(data[page * 4096 : (page + 1) * 4096]))
    overwrite(path, data)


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
