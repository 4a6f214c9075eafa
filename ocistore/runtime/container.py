"""Running a container in the foreground, from a bundle that lasts as long as it does."""

import fcntl
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ocistore.errors import NotFoundError, StateError, quoted
from ocistore.linux.files import opened
from ocistore.linux.programs import find_program
from ocistore.runtime.bundle import Prepared, prepare, release, require_root
from ocistore.runtime.config import Launch
from ocistore.store.records import Item
from ocistore.store.store import Store

_PREFIX = "ocistore-"
_STOPPING = signal.SIGINT, signal.SIGTERM
_PASSED_ON = *_STOPPING, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2
# A container's first process ignores any signal that it has no handler for, so a request to stop needs a limit.
_GRACE = 10.0


def run(store: Store, item: Item, launch: Launch) -> int:
    """Run an item in the foreground, and return the container's exit code."""
    require_root()
    with _bundle_directory(store) as directory:
        container = _Container(prepare(store, item, directory, launch, to_run=True))
        with _handling(container.signal):
            try:
                return container.run()
            finally:
                container.delete()
                release(store, directory)


@contextmanager
def _bundle_directory(store: Store) -> Iterator[str]:
    """A directory that is locked while its run lasts. Those of runs that were killed are cleared away first."""
    parent = os.path.realpath(store.settings.node.runtime_dir)
    directory = f"{parent}/{_PREFIX}{os.urandom(6).hex()}"
    for bundle in store.catalog.bundles():
        if bundle.directory.startswith(f"{parent}/{_PREFIX}"):
            with suppress(OSError, StateError, NotFoundError), opened(bundle.directory) as fd:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                release(store, bundle.directory)
                os.rmdir(bundle.directory)
    os.makedirs(directory, 0o700)
    try:
        with opened(directory) as fd:
            fcntl.flock(fd, fcntl.LOCK_EX)
            yield directory
    finally:
        with suppress(NotFoundError):  # It is still a bundle only if a signal came before its container started.
            release(store, directory)
        with suppress(OSError):
            os.rmdir(directory)


@contextmanager
def _handling(handler: Callable[[int], None]) -> Iterator[None]:
    numbers = _PASSED_ON if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, lambda number, _frame: handler(number)) for number in numbers}
    try:
        yield
    finally:
        for number, action in earlier.items():
            signal.signal(number, action)


class _Container:
    """The container of one `run`, and the runtime's process that runs it."""

    def __init__(self, prepared: Prepared) -> None:
        assert prepared.runtime is not None
        self._runtime, self._directory = prepared.runtime, prepared.bundle.directory
        self._id = os.path.basename(self._directory)
        self._stop_signal = _signal_number(prepared.stop_signal)
        self._pending: list[int] = []
        self._command: tuple[str, ...] = ()

    def signal(self, number: int) -> None:
        self._pending.append(number)

    def run(self) -> int:
        name, *arguments = self._runtime.command
        program = find_program(name)
        if program is None:
            raise NotFoundError(f"the runtime {quoted(name)} is missing; install it, or correct the settings")
        self._command = program, *arguments
        deadline = None
        # The runtime passes signals on to the container.
        with subprocess.Popen([*self._command, "run", "--bundle", self._directory, self._id], umask=0o022) as runtime:
            while runtime.returncode is None:
                while self._pending:
                    number = self._pending.pop(0)
                    if number == signal.SIGTERM and self._stop_signal != signal.SIGTERM:
                        # Through `kill`, since the runtime keeps some signals, such as SIGWINCH, to itself.
                        self._tell("kill", self._id, str(int(self._stop_signal)))
                    else:
                        runtime.send_signal(number)
                    if number in _STOPPING:
                        deadline = time.monotonic() + (0 if deadline else _GRACE)
                if deadline and time.monotonic() >= deadline:
                    self._tell("kill", self._id, "KILL")
                with suppress(subprocess.TimeoutExpired):
                    runtime.wait(0.1)
        return runtime.returncode if runtime.returncode >= 0 else 128 - runtime.returncode

    def delete(self) -> None:
        """The runtime has done so itself, unless it was killed."""
        if self._command:
            self._tell("delete", "--force", self._id)

    def _tell(self, *arguments: str) -> None:
        subprocess.run([*self._command, *arguments], stdin=subprocess.DEVNULL, capture_output=True, check=False)


def _signal_number(text: str) -> int:
    """From a number or a name, such as TERM, SIGWINCH or SIGRTMIN+3."""
    match = re.fullmatch(r"(?:SIG)?([A-Z][A-Z0-9]*)?([+-]?[0-9]{1,2})?", text.upper())
    base = signal.Signals.__members__.get(f"SIG{match[1]}", 0) if match else 0
    number = base + int(match[2] or 0) if match else 0
    return number if number in signal.valid_signals() else signal.SIGTERM
