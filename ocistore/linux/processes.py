"""Following a process that is not our child."""

import os
import select
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

_PIDFD_SEND_SIGNAL, _PIDFD_OPEN = 424, 434


class Process(NamedTuple):
    """A process, by its id and the time of its start. The kernel gives an id out again, but not the two together."""

    pid: int
    start: int

    @classmethod
    def of(cls, pid: int) -> "Process":
        return cls(pid, int(_status_line(pid)[19]))

    def is_running(self) -> bool:
        with self.handle() as handle:
            return handle is not None and not _has_ended(handle, 0)

    @contextmanager
    def handle(self) -> Iterator[int | None]:
        """A descriptor that becomes readable when the process ends; None if it has gone already."""
        try:
            fd = _open_pidfd(self.pid)
        except ProcessLookupError:
            yield None
            return
        try:
            found = None
            with suppress(FileNotFoundError, ProcessLookupError):
                found = Process.of(self.pid)
            yield fd if found == self else None
        finally:
            os.close(fd)

    def signal(self, number: int, wait: float = 0) -> None:
        """Send a signal, and wait up to so many seconds for the process to end."""
        with self.handle() as handle, suppress(ProcessLookupError):
            if handle is not None:
                _send_signal(handle, number)
                _has_ended(handle, wait)

    def shares_pids_with(self, other: "Process") -> bool:
        return os.path.samefile(f"/proc/{self.pid}/ns/pid", f"/proc/{other.pid}/ns/pid")

    def is_deaf_to(self, number: int) -> bool:
        """Whether it is certain that a signal would never reach this, the first process of a pid namespace.

        The kernel discards one for which that has no handler, unless it blocks the signal or is waiting for it.
        """
        for _ in range(2):  # The two files are not read at one moment.
            try:
                with open(f"/proc/{self.pid}/status", "rb") as status, open(f"/proc/{self.pid}/wchan", "rb") as wchan:
                    masks = [int(line.split()[1], 16) for line in status if line.startswith((b"SigBlk", b"SigCgt"))]
                    waiting_in = wchan.read()
            except OSError:
                return False
            if any(mask >> (number - 1) & 1 for mask in masks) or waiting_in == b"0" or b"sigtimedwait" in waiting_in:
                return False
            time.sleep(0.002)
        return number != signal.SIGKILL


def uptime() -> float:
    """The seconds since the boot, which every process reads alike."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _open_pidfd(pid: int) -> int:
    """A Python that was built with old headers, as conda-forge's is, lacks this call and the next."""
    return os.pidfd_open(pid) if hasattr(os, "pidfd_open") else _system_call(_PIDFD_OPEN, pid, 0)


def _send_signal(handle: int, number: int) -> None:
    if hasattr(signal, "pidfd_send_signal"):
        signal.pidfd_send_signal(handle, number)
    else:
        _system_call(_PIDFD_SEND_SIGNAL, handle, int(number), None, 0)


def _system_call(number: int, *arguments: int | None) -> int:
    from ocistore.linux import libc

    return libc.call("syscall", number, *arguments)


def _has_ended(handle: int, wait: float) -> bool:
    poll = select.poll()
    poll.register(handle, select.POLLIN)
    return bool(poll.poll(min(1000 * wait, 2**31 - 1)))


def _status_line(pid: int) -> list[bytes]:
    """The fields of `/proc/PID/stat` that follow the name."""
    with open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b")")[2].split()
