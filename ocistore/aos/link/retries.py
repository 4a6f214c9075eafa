"""How long a unit waits before it connects again."""

import random

_LONGEST = 60
_STEADY = 30
"""After a link that has lasted this long, the waits start short again."""


class Backoff:
    """Each wait is drawn by lot, from a span that grows, so that a fleet does not come back all at once."""

    def __init__(self) -> None:
        self._failures = 0

    def after(self, lasted: float) -> float:
        self._failures = 1 if lasted > _STEADY else self._failures + 1
        return random.uniform(0.1, min(2 ** min(self._failures, 10), _LONGEST))
