"""The program in which the daemon's longer jobs run, so that they take neither the interpreter nor memory from it.

Its arguments are the job and what that takes. The settings come on standard input, and its output goes to the log.
"""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from enum import StrEnum, auto

from ocistore.errors import OcistoreError, system_errors
from ocistore.progress import Progress
from ocistore.store.store import Store


class Job(StrEnum):
    """What the program is to do."""

    GC = auto()
    TIDY = auto()
    UPDATE = auto()
    SCRUB = auto()
    VERIFY = auto()
    MEND = auto()
    REAP = auto()


class _Printing(Progress):
    """The progress of a job, whose notes go to the daemon's log."""

    def note(self, message: str) -> None:
        print(message, flush=True)


def main() -> None:
    job, arguments = _JOBS[Job(sys.argv[1])], sys.argv[2:]
    try:
        with system_errors(), closing(Store(pickle.load(sys.stdin.buffer), _Printing())) as store:
            job(store, *arguments)
    except OcistoreError as error:
        sys.exit(str(error))


def _gc(store: Store) -> None:
    from ocistore.node.unit_config import write_staged_unit_config
    from ocistore.store.repack.collect import collect_and_compact

    os.nice(10)
    items, freed = collect_and_compact(store)
    write_staged_unit_config(store)
    if items or freed:
        print(f"gc deleted {', '.join(str(item.name) for item in items) or 'no item'}, and freed {freed:,} bytes")


def _tidy(store: Store) -> None:
    os.nice(10)
    from ocistore.store.repack.collect import tidy_and_pack

    tidy_and_pack(store)


def _update(store: Store) -> None:
    from ocistore.aos.update.apply import NoUpdateError, SupersededError, apply

    try:
        outcome = apply(store)
    except (NoUpdateError, SupersededError):  # Another process has ended it, or has taken over.
        return
    if not outcome.waiting:
        print(f"the update is complete; it installed {', '.join(map(str, outcome.install)) or 'nothing'}")


def _scrub(store: Store, first: str = "") -> None:
    from ocistore.node.unit_config import restore_unit_config
    from ocistore.store.health.scrub import scrub

    os.nice(19)
    with suppress(OSError):  # The kernel gives such a process the idle class for its I/O too.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    store.catalog.replenish()
    restore_unit_config(store)
    scrub(store, at_least_one=bool(first))


def _verify(store: Store, *item_ids: str) -> None:
    from ocistore.store.health.damage import known_damage
    from ocistore.store.health.verify import verify

    os.nice(10)
    unmarked = set(map(int, item_ids)).difference(known_damage(store.catalog))
    verify(store, [item for item in store.catalog.items() if item.id in unmarked])


def _mend(store: Store) -> None:
    from ocistore.aos.update.apply import mend_damaged

    for name in mend_damaged(store):
        print(f"{name} has been fetched again, and is whole")


def _reap(store: Store) -> None:
    from ocistore.teardown.reaper import reap

    reap(store)


_JOBS: dict[Job, Callable[..., None]] = {
    Job.GC: _gc,
    Job.TIDY: _tidy,
    Job.UPDATE: _update,
    Job.SCRUB: _scrub,
    Job.VERIFY: _verify,
    Job.MEND: _mend,
    Job.REAP: _reap,
}

if __name__ == "__main__":
    main()
