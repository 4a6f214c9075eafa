"""The program in which the agent's heavier work runs, so that the agent itself stays small and keeps watching.

The settings and the job come on standard input, and the result or the error goes to standard output, both pickled.
Notes go to standard error. A job outlives an agent that is killed, so that it leaves nothing half done.
"""

import os
import pickle
import sys
from contextlib import closing, nullcontext, suppress
from enum import StrEnum, auto
from pkgutil import resolve_name

from ocistore.errors import OcistoreError, escaped, system_errors
from ocistore.progress import Progress
from ocistore.store.locks import named_lock
from ocistore.store.store import Store


class Job(StrEnum):
    """What the program is to do."""

    START = auto()
    STOP = auto()
    REMOVE = auto()
    VERIFY = auto()
    HAND_OVER = auto()
    APPLY = auto()
    STATUS_NAMES = auto()
    REQUEST_CERTIFICATES = auto()
    INSTALL_CERTIFICATES = auto()


_FUNCTIONS = {
    Job.START: "launcher:start",
    Job.STOP: "launcher:stop",
    Job.REMOVE: "launcher:remove",
    Job.VERIFY: "store_jobs:verify_item",
    Job.HAND_OVER: "components.handlers:hand_over",
    Job.APPLY: "store_jobs:apply_request",
    Job.STATUS_NAMES: "store_jobs:status_names",
    Job.REQUEST_CERTIFICATES: "link.certificates:requests_for",
    Job.INSTALL_CERTIFICATES: "link.certificates:install",
}
"""They are named, so that only the one that is needed is imported. Each takes the store first."""


class _Printing(Progress):
    """The progress of a job, whose notes go to the agent's log."""

    def note(self, message: str) -> None:
        with suppress(OSError):  # The agent has gone.
            os.write(2, f"{escaped(message)}\n".encode())


def main() -> None:
    settings, agent, lock, job, arguments = pickle.load(sys.stdin.buffer)
    try:
        with (
            system_errors(),
            closing(Store(settings, _Printing())) as store,
            named_lock(store.layout, lock) if lock else nullcontext(),
        ):
            # The next agent has waited for the lock, and has found things as they were without us.
            result = (
                resolve_name(f"ocistore.agent.{_FUNCTIONS[job]}")(store, *arguments) if os.getppid() == agent else None
            )
    except OcistoreError as error:
        result = error
    sys.stdout.buffer.write(pickle.dumps(result))


if __name__ == "__main__":
    main()
