"""Finding the old file that a new one grew out of, even if a version number or a hash in its path has changed."""

import re
from collections.abc import Callable

from ocistore.tree.entry import Entry

_VARIABLE = re.compile(rb"(?:[0-9a-f]{7,}|[0-9]+)(?:[._-][0-9]+)*")
# Beyond this many look-alikes, comparing sizes says nothing and takes quadratic time.
_MOST_CANDIDATES = 200


def _general(path: bytes) -> bytes:
    return _VARIABLE.sub(b"#", path)


def _name(path: bytes) -> bytes:
    return path.rpartition(b"/")[2]


def _place_and_suffix(path: bytes) -> bytes:
    directory, _, name = _general(path).rpartition(b"/")
    return directory + b"/" + (name.rpartition(b".")[2] if b"." in name else b"")


# From the surest likeness to the vaguest.
_LIKENESSES: tuple[Callable[[bytes], bytes], ...] = (
    lambda path: _general(path.rpartition(b"/")[0]) + b"/" + _name(path),
    _general,
    _name,
    lambda path: _general(_name(path)),
    _place_and_suffix,
)


class Matcher:
    """An index of the old files, by their paths and by ever vaguer likenesses of those."""

    def __init__(self, old_files: list[Entry]) -> None:
        self._files = old_files
        self._by_path = {entry.path: number for number, entry in enumerate(old_files)}  # The upper layer's wins.
        self._alike: list[dict[bytes, list[int]]] = [{} for _ in _LIKENESSES]
        for path, number in self._by_path.items():
            for likeness, groups in zip(_LIKENESSES, self._alike, strict=True):
                groups.setdefault(likeness(path), []).append(number)

    def ancestor(self, new: Entry) -> int | None:
        """The position of the old file that a new one is most like."""
        if new.path in self._by_path:
            return self._by_path[new.path]
        for likeness, groups in zip(_LIKENESSES, self._alike, strict=True):
            if candidates := groups.get(likeness(new.path)):
                return min(candidates[:_MOST_CANDIDATES], key=lambda number: abs(self._files[number].size - new.size))
        return None
