"""Running a job of `jobs.py`, and waiting for what comes of it."""

import logging
import os
import pickle
import sys
from typing import Any

import trio

from ocistore.agent import jobs
from ocistore.errors import OcistoreError
from ocistore.store.store import Store

log = logging.getLogger("ocistore")


async def work(store: Store, job: jobs.Job, *arguments: object, lock: str = "", about: str = "") -> Any:
    """Returns the job's result, or raises its error. Cancelling this ends the job, unless that has a named `lock`."""
    with trio.CancelScope(shield=bool(lock)):
        result = await trio.run_process(
            [sys.executable, "-P", "-m", jobs.__name__],
            stdin=pickle.dumps((store.settings, os.getpid(), lock, str(job), arguments)),
            capture_stdout=True,
            capture_stderr=True,
            start_new_session=True,
            check=False,
        )
    said = result.stderr.decode(errors="replace").splitlines()
    for line in said:
        log.warning("%s%s", about and f"{about}: ", line)
    if result.returncode or not result.stdout:
        raise OcistoreError(
            f"a process of the agent failed: {said[-1] if said else f'exit status {result.returncode}'}"
        )
    if isinstance(outcome := pickle.loads(result.stdout), OcistoreError):
        raise outcome
    return outcome
