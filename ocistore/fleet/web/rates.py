"""Limits of rate."""

import trio

_MOST_KEYS = 100_000


class Rate:
    """A token bucket: so many a second, of which a burst may come at once."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst, self._left, self._time = rate, burst, burst, trio.current_time()

    def delay(self, amount: float = 1) -> float:
        """0 if the amount is allowed, and is then counted; else the seconds until it would be."""
        now = trio.current_time()
        self._left, self._time = min(self._burst, self._left + (now - self._time) * self._rate), now
        if amount > self._left:
            return (amount - self._left) / self._rate
        self._left -= amount
        return 0


class Rates:
    """A bucket for each user, unit or address. Those that were used longest ago give way."""

    def __init__(self, rate: float, burst: float) -> None:
        self._limit = rate, burst
        self._buckets: dict[str, Rate] = {}

    def __getitem__(self, key: str) -> Rate:
        bucket = self._buckets[key] = self._buckets.pop(key) if key in self._buckets else Rate(*self._limit)
        if len(self._buckets) > _MOST_KEYS:
            del self._buckets[next(iter(self._buckets))]
        return bucket
