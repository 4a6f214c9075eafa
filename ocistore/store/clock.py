"""The store's own clock, by which items age. Setting the machine's date does not move it.

Within a boot it follows the uptime. Across boots it follows the date, but only if the date was believable on both
sides: a device with no battery starts in 1970.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

_BELIEVABLE_FROM = 1_735_689_600  # 2025
_JUMP = 60


class Reading(NamedTuple):
    """What the machine's clocks say at one moment."""

    date: float
    boot: str
    uptime: float


Clock = Callable[[], Reading]


def system_clock() -> Reading:
    with open("/proc/sys/kernel/random/boot_id") as boot:
        return Reading(time.time(), boot.read().strip(), time.clock_gettime(time.CLOCK_BOOTTIME))


def is_believable(date: float) -> bool:
    return date >= _BELIEVABLE_FROM


def wrong_clock() -> str:
    """What to say while the date is not believable."""
    date = time.strftime("%F", time.gmtime())
    return f"this unit's clock says {date}; until it is set, the dates of certificates are not checked"


def elapsed(then: Reading, now: Reading) -> float:
    """When in doubt it says too little, so that an item is kept too long rather than lost."""
    if now.boot == then.boot:
        return max(0, now.uptime - then.uptime)
    if is_believable(min(then.date, now.date)):
        return max(now.date - then.date, now.uptime)
    return now.uptime


def has_jumped(then: Reading, now: Reading) -> bool:
    return abs(now.date - then.date - elapsed(then, now)) > _JUMP
