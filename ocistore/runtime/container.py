"""Running a container in the foreground, from a bundle that lasts as long as it does."""

import math
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ocistore.errors import NotFoundError, OcistoreError, escaped
from ocistore.linux.programs import end_with_parent
from ocistore.node.runtimes import command_of
from ocistore.runtime.bundle import Prepared, prepare, release, require_root
from ocistore.runtime.executable import Obstacle, find_obstacle
from ocistore.runtime.launch import Launch
from ocistore.runtime.paths import ContainerFiles
from ocistore.runtime.relay import container_output
from ocistore.spec.platform import Platform
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.teardown.container import has_died, remove_cgroups, tell_runtime
from ocistore.teardown.layout import ROOTFS
from ocistore.teardown.runs import run_directory

_STOPPING = signal.SIGINT, signal.SIGTERM
_PASSED_ON = *_STOPPING, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2
# A container's first process ignores any signal that it has no handler for, so a request to stop needs a limit.
_GRACE = 10.0
_LOOK_EVERY = 0.5


def run(store: Store, item: Item, launch: Launch) -> int:
    """Run an item in the foreground, and return the container's exit code."""
    require_root()
    with run_directory(store) as directory:
        try:
            prepared = prepare(store, item, directory, launch, to_run=True)
            if obstacle := obstacle_to(item, prepared):
                # It goes where the runtime's would: to the standard error that the container was to have.
                os.write(2, f"ocistore: {escaped(obstacle.message)}\n".encode())
                return obstacle.code
            container = _Container(store, prepared, has_network=launch.network == "bridge")
            with _handling(container.signal), container_output() as (output, errors):
                try:
                    return container.run(output, errors)
                finally:
                    container.delete()
                    release(store, directory)
        finally:
            with suppress(NotFoundError):  # It is still a bundle only if its container has not started.
                release(store, directory)


def obstacle_to(item: Item, prepared: Prepared) -> Obstacle | None:
    """What would keep a bundle's command from starting."""
    files = ContainerFiles(f"{prepared.bundle.directory}/{ROOTFS}", prepared.mounts)
    is_native = Platform.host().fit(item.record.image.platform) is not None
    return find_obstacle(files, prepared.process, is_for_this_machine=is_native)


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

    def __init__(self, store: Store, prepared: Prepared, *, has_network: bool) -> None:
        assert prepared.runtime is not None
        self._store, self._runtime, self._directory = store, prepared.runtime, prepared.bundle.directory
        self._id = os.path.basename(self._directory)
        self._stop_signal = signal_number(prepared.config.stop_signal)
        self._pending: list[int] = []
        self._network_due = time.monotonic() + store.settings.agent.poll_period if has_network else math.inf
        self._has_ended_well = False
        """Whether the runtime has ended by itself, and so has cleared up after itself."""

    def signal(self, number: int) -> None:
        self._pending.append(number)

    def run(self, output: int | None, errors: int | None) -> int:
        command = *command_of(self._runtime), "run", "--bundle", self._directory, self._id
        # If we are killed, it must not go on to start a container after the next run has looked for one.
        with subprocess.Popen(
            command, stdout=output, stderr=errors, umask=0o022, preexec_fn=end_with_parent()
        ) as runtime:
            self._watch(runtime)
        self._has_ended_well = runtime.returncode >= 0
        if has_died(self._store, self._directory):  # Even after exit 0: a script may go on past commands that fail.
            raise OcistoreError("the container has been ended: its rootfs died with the mount daemon. Start it again")
        return runtime.returncode if runtime.returncode >= 0 else 128 - runtime.returncode

    def delete(self) -> None:
        tell_runtime(self._runtime, "delete", "--force", self._id)
        if not self._has_ended_well:
            remove_cgroups(self._id)

    def _watch(self, runtime: "subprocess.Popen[bytes]") -> None:
        """Pass signals on until the runtime ends. It passes them on to the container."""
        deadline, looked = None, time.monotonic()
        while runtime.returncode is None:
            while self._pending:
                number = self._pending.pop(0)
                if number == signal.SIGTERM and self._stop_signal != signal.SIGTERM:
                    # Through `kill`, since the runtime keeps some signals, such as SIGWINCH, to itself.
                    tell_runtime(self._runtime, "kill", self._id, str(int(self._stop_signal)))
                else:
                    runtime.send_signal(number)
                if number in _STOPPING:
                    deadline = time.monotonic() + (0 if deadline else _GRACE)
            if time.monotonic() - looked > _LOOK_EVERY:
                looked = time.monotonic()
                deadline = looked if has_died(self._store, self._directory) else deadline
            if time.monotonic() > self._network_due:
                self._maintain_network()
            if deadline and time.monotonic() >= deadline:
                tell_runtime(self._runtime, "kill", self._id, "KILL")
            with suppress(subprocess.TimeoutExpired):
                runtime.wait(0.1)

    def _maintain_network(self) -> None:
        from ocistore.network.membership import maintain

        with suppress(OcistoreError, OSError):  # The container goes on, and so do the rules that it has.
            maintain(self._store)
        self._network_due = time.monotonic() + self._store.settings.agent.poll_period


def signal_number(text: str) -> int:
    """From a number or a name, such as TERM, SIGWINCH or SIGRTMIN+3."""
    match = re.fullmatch(r"(?:SIG)?([A-Z][A-Z0-9]*)?([+-]?[0-9]{1,2})?", text.upper())
    base = signal.Signals.__members__.get(f"SIG{match[1]}", 0) if match else 0
    number = base + int(match[2] or 0) if match else 0
    return number if number in signal.valid_signals() else signal.SIGTERM
