"""Patching one file into another, a window at a time, so that memory does not grow with the file."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ocistore.delta.wire import Sink, damaged, number, read_number
from ocistore.formats.chunks import ChunkReader
from ocistore.tree.entry import Reader

WINDOW = 8 << 20
_MARGIN = WINDOW // 2
"""How much of the old file, on each side of the matching place, a window may draw on."""
_LITERAL, _COPY, _DIFF = range(3)
_PROBE, _PROBES = 48, 4
_HDIFF = b"HDIFF13&\0"  # The empty name after the & says that it is not compressed.


def write_patch(sink: Sink, old: Reader, old_size: int, new: Iterable[bytes]) -> None:
    import hdiffpatch  # Late, as in `_apply`: importing an ordinary image does not need it.

    stream, finder, offset = ChunkReader(new), _Finder(old, old_size), 0
    while window := stream.read(WINDOW):
        place = finder.place(window, offset)
        offset += len(window)
        if place >= 0 and old.read(place, len(window)) == window:
            sink.write(number(_COPY) + number(place))
            continue
        start = max(0, min(place - _MARGIN, old_size - WINDOW - 2 * _MARGIN))
        source = old.read(start, WINDOW + 2 * _MARGIN)
        patch = hdiffpatch.diff(source, window, validate=False) if source else window
        if len(patch) < len(window):
            sink.write(b"".join(map(number, (_DIFF, start, len(source), len(patch)))) + patch)
        else:
            sink.write(number(_LITERAL) + window)


class Window(NamedTuple):
    """One record of a patch. It has been read from the delta, so any thread may apply it."""

    size: int
    """Of its result."""
    data: bytes | None
    """The result itself, or else a diff; None for a copy."""
    source: range | None = None
    """The part of the old file that it needs."""

    def apply(self, old: Reader) -> bytes:
        if self.source is None:
            return self.data or b""
        source = old.read(self.source.start, len(self.source))
        return source if self.data is None else _apply(source, self.data, self.size)


def read_windows(stream: ChunkReader, old_size: int, size: int) -> Iterator[Window]:
    for offset in range(0, size, WINDOW):
        length, step = min(WINDOW, size - offset), read_number(stream, _DIFF)
        if step == _LITERAL:
            yield Window(length, stream.exactly(length))
        elif step == _COPY:
            start = read_number(stream, old_size - length)
            yield Window(length, None, range(start, start + length))
        else:
            start = read_number(stream, old_size)
            end = start + read_number(stream, min(WINDOW + 2 * _MARGIN, old_size - start))
            yield Window(length, stream.exactly(read_number(stream, length)), range(start, end))


def read_patch(stream: ChunkReader, old: Reader, old_size: int, size: int) -> Iterator[bytes]:
    return (window.apply(old) for window in read_windows(stream, old_size, size))


def _apply(source: bytes, patch: bytes, size: int) -> bytes:
    import hdiffpatch

    # The library allocates whatever size a patch states, so that is checked first.
    if patch.startswith(_HDIFF + _hdiff_number(size) + _hdiff_number(len(source))):
        try:
            return hdiffpatch.apply(source, patch)
        except hdiffpatch.HDiffPatchError:
            pass
    raise damaged("a patch does not apply")


def _hdiff_number(value: int) -> bytes:
    """Seven bits to a byte, highest first; the top bit marks that more follow."""
    shifts = range(max(0, value.bit_length() - 1) // 7 * 7, -1, -7)
    return bytes(value >> shift & 0x7F | (0x80 if shift else 0) for shift in shifts)


class _Finder:
    """A tracker of how far the new file's content has moved from where the old one has it."""

    def __init__(self, old: Reader, size: int) -> None:
        self._old, self._size = old, size
        self._drift = self._misses = 0

    def place(self, window: bytes, offset: int) -> int:
        """Where the window probably starts in the old file."""
        expected = offset + self._drift
        if self._size <= WINDOW + 2 * _MARGIN or self._old.read(max(0, expected), len(window)) == window:
            return expected
        spots = (len(window) * n // (_PROBES + 1) for n in range(_PROBES, 0, -1))
        probes = {at: probe for at in spots if len(set(probe := window[at : at + _PROBE])) > _PROBE // 4}
        found = self._search(probes, max(0, expected - _MARGIN), expected + WINDOW + _MARGIN)
        # Searching all of an unrelated file for each window would take quadratic time, so do it ever more rarely.
        if found is None and self._misses.bit_count() <= 1:
            found = self._search(probes, 0, self._size)
        self._misses = self._misses + 1 if found is None else 0
        if found is not None:
            self._drift = found - offset
        return offset + self._drift

    def _search(self, probes: dict[int, bytes], start: int, end: int) -> int | None:
        for position in range(start, min(end, self._size) if probes else 0, WINDOW):
            data = self._old.read(position, WINDOW + _PROBE)
            for at, probe in probes.items():
                if (found := data.find(probe)) >= 0:
                    return position + found - at
        return None
