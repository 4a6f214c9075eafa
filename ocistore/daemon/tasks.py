"""How the daemon does work in the background: again and again, and in a process of its own."""

import logging
import math
import pickle
import sys
from collections.abc import Awaitable, Callable

import trio

from ocistore.daemon import jobs
from ocistore.errors import OcistoreError, ReadOnlyError
from ocistore.store.store import Store

log = logging.getLogger("ocistore")


async def repeat(
    what: str, job: Callable[[], Awaitable[None]], period: float, first: float = math.inf, rest: float = 10
) -> None:
    """No failure of a job may end the mount. It is followed by a `rest`."""
    await trio.sleep(min(first, period))
    while True:
        try:
            await job()
        except ReadOnlyError as error:
            log.debug("cannot %s: %s", what, error)
            await trio.sleep(rest)
        except Exception as error:
            log.error("cannot %s: %s", what, error, exc_info=not isinstance(error, OcistoreError | OSError))
            await trio.sleep(rest)
        await trio.sleep(period)


async def run_job(store: Store, job: jobs.Job, *arguments: str) -> None:
    if job is not jobs.Job.REAP:
        store.layout.require_writable()
    result = await trio.run_process(
        [sys.executable, "-P", "-m", jobs.__name__, job, *arguments],
        stdin=pickle.dumps(store.settings),
        capture_stdout=True,
        capture_stderr=True,
        check=False,
    )
    for line in result.stdout.decode(errors="replace").splitlines():
        log.info("%s", line)
    if result.returncode:
        raise OcistoreError(result.stderr.decode(errors="replace").strip() or f"exit status {result.returncode}")
