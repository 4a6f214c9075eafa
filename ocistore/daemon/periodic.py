"""Jobs that are done again and again, by the mount daemon, the agent and the fleet's server."""

import logging
import math
from collections.abc import Awaitable, Callable

import trio

from ocistore.errors import OcistoreError, ReadOnlyError

log = logging.getLogger("ocistore")


def start_periodic(
    tasks: trio.Nursery,
    what: str,
    job: Callable[[], Awaitable[None]],
    *,
    every: float,
    first: float = math.inf,
    rest: float = 10,
) -> None:
    """Run a job, with `every` seconds between two runs. It starts after `first`, if that is sooner.

    A failure is logged as "cannot `what`", and adds a `rest`. It never ends the task.
    """

    async def repeat() -> None:
        await trio.sleep(min(first, every))
        while True:
            try:
                await job()
            except ReadOnlyError as error:
                log.debug("cannot %s: %s", what, error)
                await trio.sleep(rest)
            except Exception as error:
                log.error("cannot %s: %s", what, error, exc_info=not isinstance(error, OcistoreError | OSError))
                await trio.sleep(rest)
            await trio.sleep(every)

    tasks.start_soon(repeat, name=what)
