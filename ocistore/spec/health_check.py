"""The `Healthcheck` of an image config, as Docker writes it."""

from typing import NamedTuple

from ocistore.spec.fields import Fields

_NANOSECONDS = 1e9
_SHORTEST_INTERVAL = 0.1


class HealthCheck(NamedTuple):
    """A command that tells whether a container works, and when to run it. Times are in seconds."""

    command: tuple[str, ...]
    interval: float
    timeout: float
    start_period: float
    """How long it may fail at first without that counting."""
    retries: int
    """How many failures in a row make the container unhealthy."""

    @classmethod
    def read(cls, config: Fields, key: str) -> "HealthCheck | None":
        fields = config.section(key)

        def seconds(name: str) -> float:
            return (fields.number(name) or 0) / _NANOSECONDS

        form, *words = fields.texts("test") or ("NONE",)
        if form not in ("CMD", "CMD-SHELL") or not words or "\0" in "".join(words):
            return None
        return cls(
            ("/bin/sh", "-c", " ".join(words)) if form == "CMD-SHELL" else tuple(words),
            max(_SHORTEST_INTERVAL, seconds("interval") or 30),
            seconds("timeout") or 30,
            seconds("startPeriod"),
            fields.integer("retries") or 3,
        )
