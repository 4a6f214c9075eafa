"""How long work learns that it is no longer wanted."""

import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

POLL = 0.05
"""How long a wait may last, in seconds, before it looks for a cancellation."""


class Cancelled(BaseException):
    """The end of cancelled work. Like Ctrl-C it is no `Exception`, so nothing takes it for a failure to work around."""


class Cancellation:
    """A token that long work checks between its steps. This one is never set; a subclass says when its own is."""

    def is_set(self) -> bool:
        """Whether the work has been cancelled. Any thread may ask."""
        return False

    def check(self) -> None:
        if self.is_set():
            raise Cancelled

    def call(self, blocking: Callable[[], T]) -> T:
        """Run something that cannot check for itself. If we are cancelled meanwhile, it is left to end unheard."""
        if self is NEVER:
            return blocking()
        results: list[T] = []
        failures: list[BaseException] = []

        def run() -> None:
            try:
                results.append(blocking())
            except BaseException as error:
                failures.append(error)

        thread = threading.Thread(target=run, name="cancellable", daemon=True)
        thread.start()
        while thread.is_alive():
            self.check()
            thread.join(POLL)
        if failures:
            raise failures[0]
        return results[0]


NEVER = Cancellation()
