"""Working off the jobs of one kind, one at a time."""

import json
import logging
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial

import trio
from sqlalchemy import Connection

from ocistore.fleet.building import worker
from ocistore.fleet.database.tables import jobs as job_rows
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records import bundles, jobs
from ocistore.fleet.records.jobs import Kind
from ocistore.fleet.records.rows import Row, change

log = logging.getLogger("ocistore")

_RETRIES = 3
_LONGEST = 2 * 3600


async def run_next(fleet: Fleet, kind: Kind) -> None:
    """Run the jobs that are due."""

    def claim(db: Connection) -> Row | None:
        jobs.release(db, kind, fleet.server_id)
        return jobs.claim(db, kind, fleet.server_id, time.time())

    while job := await fleet.database.write(claim):
        status, error = await _run(fleet, job)
        fleet.database.ring()
        if status:
            log.warning("a %s has failed: %s", kind, error)
            await fleet.database.write(partial(_fail, job=job, error=error, is_final=status == worker.HOPELESS))


async def _run(fleet: Fleet, job: Row) -> tuple[int, str]:
    """Returns the worker's exit status, and what went wrong."""
    scratch = tempfile.mkdtemp(dir=fleet.work)
    command = sys.executable, "-P", "-m", worker.__name__, fleet.directory.path, scratch, job.kind, job.subject
    process = await trio.lowlevel.open_process(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
    )
    assert process.stdin is not None and process.stdout is not None
    try:
        with suppress(trio.BrokenResourceError):
            await process.stdin.send_all(f"{json.dumps(fleet.start._asdict())}\n".encode())
        with trio.move_on_after(_LONGEST):
            said = b"".join([chunk async for chunk in process.stdout]).decode(errors="replace")
            return await process.wait(), said or f"its worker has ended with the status {process.returncode}"
        return worker.HOPELESS, f"it has taken more than {_LONGEST // 3600} hours"
    finally:
        with trio.CancelScope(shield=True):
            process.kill()
            await process.wait()
            await process.stdin.aclose()
            await process.stdout.aclose()
            await trio.to_thread.run_sync(partial(shutil.rmtree, scratch, ignore_errors=True))


def _fail(db: Connection, job: Row, error: str, *, is_final: bool) -> None:
    now = time.time()
    if not jobs.is_queued(db, Kind(job.kind), job.subject):
        return  # Its worker had finished it.
    if not is_final and job.failures < _RETRIES:
        change(db, job_rows, job.id, server_id="", failures=job.failures + 1, run_at=now + 2**job.failures)
    elif job.kind == Kind.BUILD:
        bundles.fail(db, job.subject, error, now)
    else:
        jobs.end_delta(db, job.subject)
