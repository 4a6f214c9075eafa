"""The program in which the agent's heavier work runs, so that the agent itself stays small and keeps watching.

The settings and the job come on standard input, and the result or the error goes to standard output, both pickled.
Notes go to standard error. A job outlives an agent that is killed, so that it leaves nothing half done.
"""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from enum import StrEnum, auto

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
            result = _function(job)(store, *arguments) if os.getppid() == agent else None
    except OcistoreError as error:
        result = error
    sys.stdout.buffer.write(pickle.dumps(result))


def _function(job: Job) -> Callable[..., object]:
    """Each is imported only when it is needed, and takes the store first."""
    functions: dict[Job, Callable[..., object]]
    if job in (Job.START, Job.STOP, Job.REMOVE):
        from ocistore.agent.launcher import remove, start, stop

        functions = {Job.START: start, Job.STOP: stop, Job.REMOVE: remove}
    elif job == Job.HAND_OVER:
        from ocistore.agent.components.handlers import hand_over

        functions = {Job.HAND_OVER: hand_over}
    elif job in (Job.REQUEST_CERTIFICATES, Job.INSTALL_CERTIFICATES):
        from ocistore.agent.link.certificates import install, requests_for

        functions = {Job.REQUEST_CERTIFICATES: requests_for, Job.INSTALL_CERTIFICATES: install}
    else:
        from ocistore.agent.store_jobs import apply_request, status_names, verify_item

        functions = {Job.VERIFY: verify_item, Job.APPLY: apply_request, Job.STATUS_NAMES: status_names}
    return functions[job]


if __name__ == "__main__":
    main()
