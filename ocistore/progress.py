"""How long work tells its caller where it stands."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """A receiver of progress that reports nothing. Subclass it to draw bars or to log; any thread may call it."""

    def note(self, message: str) -> None:
        """Something that the user should know, but that is no failure."""

    def detail(self, message: str) -> None:
        """Something that only a user who asked for details wants to know."""

    @contextmanager
    def task(self, label: str, total: int | None) -> Iterator[Callable[[int], None]]:
        """A piece of work of `total` bytes. The function that it yields is called with each count of bytes done."""
        yield lambda _count: None
