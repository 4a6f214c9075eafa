"""The program in which the daemon's longer jobs run, so that they take neither the interpreter nor memory from it.

Its argument names the job, and the settings come on standard input. What it prints goes to the daemon's log.
"""

import os
import pickle
import sys
from contextlib import closing
from enum import StrEnum, auto

from ocistore.errors import OcistoreError, system_errors
from ocistore.store.store import Store


class Job(StrEnum):
    """What the program is to do."""

    GC = auto()
    TIDY = auto()
    UPDATE = auto()


def main() -> None:
    job = {Job.GC: _gc, Job.TIDY: _tidy, Job.UPDATE: _update}[Job(sys.argv[1])]
    try:
        with system_errors(), closing(Store(pickle.load(sys.stdin.buffer))) as store:
            job(store)
    except OcistoreError as error:
        sys.exit(str(error))


def _gc(store: Store) -> None:
    from ocistore.node.unit_config import write_staged_unit_config

    os.nice(10)
    items, freed = store.gc()
    write_staged_unit_config(store)
    if items or freed:
        print(f"gc deleted {', '.join(str(item.name) for item in items) or 'no item'}, and freed {freed:,} bytes")


def _tidy(store: Store) -> None:
    os.nice(10)
    store.tidy()


def _update(store: Store) -> None:
    from ocistore.aos.update.apply import NoUpdateError, SupersededError, apply

    try:
        outcome = apply(store)
    except (NoUpdateError, SupersededError):  # Another process has ended it, or has taken over.
        return
    if not outcome.waiting:
        print(f"the update is complete; it installed {', '.join(map(str, outcome.install)) or 'nothing'}")


if __name__ == "__main__":
    main()
