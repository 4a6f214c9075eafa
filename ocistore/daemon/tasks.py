"""Running one of the daemon's jobs in a process of its own."""

import logging
import pickle
import sys

import trio

from ocistore.daemon import jobs
from ocistore.errors import OcistoreError
from ocistore.store.store import Store

log = logging.getLogger("ocistore")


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
