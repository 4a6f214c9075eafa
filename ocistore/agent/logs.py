"""An instance's log: two files, of which the newer replaces the older when it has half of the size allowed.

Each line starts with its time in seconds since 1970, and a space.
"""

import os
import re
import time
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

_LONGEST_LINE = 1024 * 16
_FOLLOW_POLL = 0.1


class Line(NamedTuple):
    """One line that an instance has written."""

    time: float
    text: str


class LogWriter:
    """The writer of one log. Output gathers in memory until `flush`, and the oldest gives way if there is too much."""

    def __init__(self, path: str, size: int) -> None:
        self.path, self.size = path, size
        self._pending, self._unfinished = bytearray(), b""

    @property
    def has_pending(self) -> bool:
        return bool(self._pending or self._unfinished)

    def add(self, data: bytes) -> None:
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        if len(self._unfinished) >= _LONGEST_LINE:
            lines, self._unfinished = [*lines, self._unfinished], b""
        self._add_lines(lines)

    def flush(self) -> None:
        """What the disk does not take is lost, since the instance must not wait for it.

        A line that has had no end by two flushes in a row counts as ended.
        """
        if self._unfinished and not self._pending:
            self._add_lines([self._unfinished])
            self._unfinished = b""
        data, self._pending = self._pending, bytearray()
        with suppress(OSError):
            os.makedirs(os.path.dirname(self.path), 0o700, exist_ok=True)
            if os.path.exists(self.path) and os.path.getsize(self.path) + len(data) > self.size // 2:
                os.rename(self.path, older_of(self.path))
            with open(os.open(self.path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "wb") as file:
                file.write(data)

    def _add_lines(self, lines: list[bytes]) -> None:
        stamp, longest = b"%.3f " % time.time(), min(_LONGEST_LINE, self.size // 4)
        if any(len(line) > longest for line in lines):
            lines = [line[at : at + longest] for line in lines for at in range(0, len(line) or 1, longest)]
        if lines:
            self._pending += stamp + (b"\n" + stamp).join(lines) + b"\n"
        if (excess := len(self._pending) - self.size // 2) > 0:
            del self._pending[: self._pending.index(b"\n", excess - 1) + 1]


def older_of(path: str) -> str:
    return f"{path}.1"


def delete_logs_but(directory: str, kept: Container[str]) -> None:
    """`kept` are ids of instances. No file that is not a log of ours is touched."""
    with suppress(OSError):
        for name in os.listdir(directory):
            if (match := re.fullmatch(r"([0-9a-f-]{36})\.log(\.1)?", name)) and match[1] not in kept:
                os.unlink(f"{directory}/{name}")


def read_log(path: str, *, tail: int | None = None, follow: bool = False) -> Iterator[Line]:
    """The lines that there are, or the last of them; and with `follow` those that come, for ever."""
    older, file = _open(older_of(path)), _open(path)
    try:
        lines = [*_whole_lines(older), *_whole_lines(file)]
        yield from map(_parsed, lines if tail is None else lines[max(0, len(lines) - tail) :])
        while follow:
            time.sleep(_FOLLOW_POLL)
            is_replaced = not (file and _is_at(file, path))
            yield from map(_parsed, _whole_lines(file))
            if is_replaced and (newer := _open(path)):
                if file:
                    file.close()
                file = newer
    finally:
        for each in filter(None, (older, file)):
            each.close()


def _open(path: str) -> BinaryIO | None:
    with suppress(FileNotFoundError):
        return open(path, "rb")
    return None


def _is_at(file: BinaryIO, path: str) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    return False


def _whole_lines(file: BinaryIO | None) -> list[bytes]:
    if file is None:
        return []
    *lines, rest = file.read().split(b"\n")
    file.seek(-len(rest), os.SEEK_CUR)
    return lines


def _parsed(line: bytes) -> Line:
    """A power cut may have left zeros, or part of a line."""
    stamp, _, text = line.lstrip(b"\0").partition(b" ")
    is_stamp = len(stamp) < 16 and stamp.replace(b".", b"", 1).isdigit()
    return Line(min(float(stamp), 2**33) if is_stamp else 0, text.removesuffix(b"\r").decode(errors="backslashreplace"))
