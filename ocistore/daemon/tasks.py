"""Running a job in a process of its own, so that it takes neither the interpreter nor memory from its caller."""

import logging
import os
import pickle
import sys
from enum import StrEnum
from typing import Any

import trio

from ocistore.daemon.jobs import Job
from ocistore.errors import OcistoreError
from ocistore.store.store import Store

log = logging.getLogger("ocistore")


async def work(store: Store, job: StrEnum, *arguments: object, lock: str = "", about: str = "") -> Any:
    """Run a job in the program that defines it, and return its result or raise its error.

    Cancelling this ends the job, unless that has a named `lock`.
    """
    with trio.CancelScope(shield=bool(lock)):
        result = await trio.run_process(
            [sys.executable, "-P", "-m", job.__module__, job],
            stdin=pickle.dumps((store.settings, os.getpid(), lock, arguments)),
            capture_stdout=True,
            capture_stderr=True,
            start_new_session=True,
            check=False,
        )
    said = result.stderr.decode(errors="replace").splitlines()
    for line in said:
        log.warning("%s%s", about and f"{about}: ", line)
    if result.returncode or not result.stdout:
        raise OcistoreError(f"the job's process failed: {said[-1] if said else f'exit status {result.returncode}'}")
    if isinstance(outcome := pickle.loads(result.stdout), OcistoreError):
        raise outcome
    return outcome


async def run_job(store: Store, job: Job, *arguments: object) -> None:
    """Run one of the jobs that keep the store, and log what it has done."""
    if job is not Job.REAP:
        store.layout.require_writable()
    if done := await work(store, job, *arguments):
        log.info("%s", done)
