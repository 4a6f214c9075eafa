"""Printing. Results go to standard output, the rest to standard error, and no image's text reaches a terminal raw."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING

from ocistore.errors import escaped
from ocistore.progress import Progress

if TYPE_CHECKING:
    import rich.progress


def say(line: str) -> None:
    print(escaped(line))


def complain(message: str) -> None:
    print(f"ocistore: {escaped(message)}", file=sys.stderr, flush=True)


def report(value: object, as_json: bool, lines: Iterable[str]) -> None:
    """Print a result, for programs or for people."""
    if as_json:
        print(json.dumps(value, indent=2, default=plain))
    else:
        for line in lines:
            say(line)


def plain(value: object) -> object:
    """A value of the API, as JSON can have it."""
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%dT%H:%M:%SZ")
    return {_camel_case(name): field for name, field in vars(value).items()}


def _camel_case(name: str) -> str:
    first, *others = name.split("_")
    return first + "".join(map(str.capitalize, others))


def table(rows: Iterable[Sequence[str]]) -> Iterator[str]:
    cells = [list(map(escaped, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.95:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def ago(time: datetime) -> str:
    seconds = (datetime.now(UTC) - time).total_seconds()
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= length:
            return f"{plural(int(seconds // length), unit)} ago"
    return "just now"


class TerminalProgress(Progress):
    """The command line's progress: notes on standard error, and bars if that is a terminal."""

    def __init__(self, *, quiet: bool, verbose: bool) -> None:
        self._quiet, self._verbose = quiet, verbose and not quiet
        self._lock = threading.Lock()

    def note(self, message: str) -> None:
        if not self._quiet:
            complain(message)

    def detail(self, message: str) -> None:
        if self._verbose:
            complain(message)

    @contextmanager
    def task(self, label: str, total: int | None) -> Iterator[Callable[[int], None]]:
        self.detail(label if total is None else f"{label}: {size(total)}")
        if self._quiet or not sys.stderr.isatty():
            yield lambda _count: None
            return
        with self._lock:
            bars = self._bars
            task = bars.add_task(escaped(label), total=total)
            bars.start()
        try:
            yield lambda count: bars.advance(task, count)
        finally:
            with self._lock:
                bars.remove_task(task)
                if not bars.tasks:
                    bars.stop()

    @cached_property
    def _bars(self) -> "rich.progress.Progress":
        from rich import progress
        from rich.console import Console

        label = progress.TextColumn("{task.description}", markup=False)
        columns = label, progress.BarColumn(), progress.DownloadColumn(), progress.TransferSpeedColumn()
        return progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
