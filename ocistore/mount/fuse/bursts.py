"""Serving a burst of requests without going through trio's scheduler twice for each, which costs more than most do.

pyfuse3 waits through whatever its module calls `trio`; that is how `pyfuse3.asyncio` works too. Ours asks the device
directly while requests keep coming, and gives other tasks their turn every few milliseconds.
"""

import select
import time
from contextlib import nullcontext
from types import SimpleNamespace

import pyfuse3
import trio

_TURN = 0.005
_POLL_MS = 1


class _Device:
    """`/dev/fuse`, as pyfuse3 waits for it."""

    def __init__(self) -> None:
        self._poll = select.poll()
        self._waiting = trio.Lock()
        self._turn_ends = 0.0
        self._is_closing = False

    async def wait_readable(self, fd: int) -> None:
        """pyfuse3's read blocks, so this returns only straight after a request has been seen."""
        if time.monotonic() < self._turn_ends and self._poll.poll(_POLL_MS):
            return
        self._poll.register(fd, select.POLLIN)
        async with self._waiting:
            while not self._is_closing:
                await trio.lowlevel.wait_readable(fd)
                if self._poll.poll(0):
                    self._turn_ends = time.monotonic() + _TURN
                    return
        raise trio.ClosedResourceError

    def notify_closing(self, fd: int) -> None:
        self._is_closing = True
        trio.lowlevel.notify_closing(fd)


def serve_in_bursts() -> None:
    """Make pyfuse3 wait in our way. Call it before `pyfuse3.main`."""
    device = _Device()
    lowlevel = vars(trio.lowlevel) | {"wait_readable": device.wait_readable, "notify_closing": device.notify_closing}
    vars(pyfuse3)["trio"] = SimpleNamespace(
        **vars(trio) | {"Lock": nullcontext, "lowlevel": SimpleNamespace(**lowlevel)}
    )
