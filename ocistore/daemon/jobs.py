"""The program in which the longer jobs that keep a store run. One that returns a text has that logged."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum, auto

from ocistore.collector import collect_rarely
from ocistore.daemon.job_process import carry_out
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


def _gc(store: Store) -> str:
    from ocistore.node.unit_config import write_staged_unit_config
    from ocistore.store.repack.collect import collect_and_compact

    os.nice(10)
    items, freed = collect_and_compact(store)
    write_staged_unit_config(store)
    names = ", ".join(str(item.name) for item in items)
    return f"gc deleted {names or 'no item'}, and freed {freed:,} bytes" if items or freed else ""


def _tidy(store: Store) -> None:
    from ocistore.store.repack.collect import tidy_and_pack

    os.nice(10)
    tidy_and_pack(store)


def _update(store: Store) -> str:
    from ocistore.aos.update.apply import NoUpdateError, SupersededError, apply

    try:
        outcome = apply(store)
    except (NoUpdateError, SupersededError):  # Another process has ended it, or has taken over.
        return ""
    names = ", ".join(map(str, outcome.install))
    return "" if outcome.waiting else f"the update is complete; it installed {names or 'nothing'}"


def _scrub(store: Store, is_first: bool = False) -> None:
    from ocistore.node.unit_config import restore_unit_config
    from ocistore.store.health.scrub import scrub

    os.nice(19)
    with suppress(OSError):  # The kernel gives such a process the idle class for its I/O too.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    store.catalog.replenish()
    restore_unit_config(store)
    scrub(store, at_least_one=is_first)


def _verify(store: Store, item_ids: set[int]) -> None:
    from ocistore.store.health.damage import known_damage
    from ocistore.store.health.verify import verify

    os.nice(10)
    suspects = item_ids.difference(known_damage(store.catalog))
    verify(store, [item for item in store.catalog.items() if item.id in suspects])


def _mend(store: Store) -> str:
    from ocistore.aos.update.apply import mend_damaged

    return "; ".join(f"{name} has been fetched again, and is whole" for name in mend_damaged(store))


def _reap(store: Store) -> None:
    from ocistore.teardown.reaper import reap

    reap(store)


_JOBS: dict[Job, Callable[..., str | None]] = {
    Job.GC: _gc,
    Job.TIDY: _tidy,
    Job.UPDATE: _update,
    Job.SCRUB: _scrub,
    Job.VERIFY: _verify,
    Job.MEND: _mend,
    Job.REAP: _reap,
}

if __name__ == "__main__":
    collect_rarely()
    carry_out(_JOBS[Job(sys.argv[1])])
