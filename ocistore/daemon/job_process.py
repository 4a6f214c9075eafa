"""The inside of a job's process, for the mount daemon and the agent alike. `tasks.work` starts it.

The job's name is its argument. The settings and what the job takes come on standard input, and the result or the error
goes to standard output, both pickled. Notes go to standard error.
"""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress

from ocistore.errors import OcistoreError, escaped, system_errors
from ocistore.progress import Progress
from ocistore.store.locks import named_lock
from ocistore.store.store import Store


class _Printing(Progress):
    """The progress of a job, whose notes go to its caller's log."""

    def note(self, message: str) -> None:
        with suppress(OSError):  # The caller has gone.
            os.write(2, f"{escaped(message)}\n".encode())


def carry_out(function: Callable[..., object]) -> None:
    """Run a job's function on the store. It outlives a caller that is killed, so that it leaves nothing half done."""
    settings, caller, lock, arguments = pickle.load(sys.stdin.buffer)
    try:
        with (
            system_errors(),
            closing(Store(settings, _Printing())) as store,
            named_lock(store.layout, lock) if lock else nullcontext(),
        ):
            # The successor of a caller that has gone has had the lock, and has found things as they were without us.
            result = function(store, *arguments) if os.getppid() == caller else None
    except OcistoreError as error:
        result = error
    sys.stdout.buffer.write(pickle.dumps(result))
