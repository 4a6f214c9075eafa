"""Ending a container, and clearing away what its runtime has left."""

import errno
import json
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, suppress

from ocistore.linux import mounts
from ocistore.linux.programs import end_with_parent, find_program
from ocistore.spec.node import Runtime
from ocistore.store.store import Store
from ocistore.teardown.bundle import recorded
from ocistore.teardown.layout import CONFIG, DAEMON, ROOTFS

_PATIENCE = 10.0


def tell_runtime(runtime: Runtime, *arguments: str) -> None:
    """Run one of its commands, for a container that may have ended already."""
    if program := find_program(runtime.command[0]):
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(
                [program, *runtime.command[1:], *arguments],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=3 * _PATIENCE,
                preexec_fn=end_with_parent(),
                check=False,
            )


def delete_container(store: Store, directory: str, container_id: str, *, is_whole: bool) -> None:
    """End a bundle's container. Unless it `is_whole`, its runtime may have been killed and have no record of it."""
    if runtime := _runtime_of(store, directory):  # With no config.json it has not started, or has been deleted.
        tell_runtime(runtime, "delete", "--force", container_id)
    if not is_whole:
        remove_cgroups(container_id)
        if bundle := recorded(store, directory):
            kill_processes_on(bundle.source)


def remove_cgroups(container_id: str) -> None:
    """Kill what is in a container's cgroups, and remove them. A runtime that was killed may have no record of them."""
    deadline = time.monotonic() + _PATIENCE
    for cgroup in list(_cgroups(container_id)):
        while os.path.isdir(cgroup) and time.monotonic() < deadline:
            with suppress(OSError), open(f"{cgroup}/cgroup.procs") as members:
                for pid in filter(None, map(int, members)):  # One in a pid namespace that we cannot see shows as 0.
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
            try:
                os.rmdir(cgroup)
            except OSError as error:
                if error.errno != errno.EBUSY:
                    break
                time.sleep(0.01)


def kill_processes_on(source: str) -> None:
    """Kill every process whose root is a bundle's rootfs, and wait for them to end."""
    deadline = time.monotonic() + _PATIENCE
    while sum(_kill_if_on(source, pid) for pid in os.listdir("/proc") if pid.isdigit()) and time.monotonic() < deadline:
        time.sleep(0.02)


def has_died(store: Store, directory: str) -> bool:
    """Whether a bundle's rootfs can never be read again, since the daemon under it has ended."""
    try:
        number = int(os.readlink(f"{directory}/{DAEMON}"))
    except OSError:
        return False
    with closing(store.leases()) as leases:
        if leases.is_served(number):
            return False
    try:
        os.lstat(f"{directory}/{ROOTFS}/{os.urandom(8).hex()}")  # No cache can answer for a new name.
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _runtime_of(store: Store, directory: str) -> Runtime | None:
    with suppress(OSError, ValueError, LookupError), open(f"{directory}/{CONFIG}", "rb") as config:
        return store.settings.node.known_runtimes[json.load(config)["annotations"]["io.ocistore.runtime"]]
    return None


def _kill_if_on(source: str, pid: str) -> bool:
    with suppress(OSError):
        if any(entry.source == source and entry.point == "/" for entry in mounts.mount_table(pid)):
            os.kill(int(pid), signal.SIGKILL)
            return True
    return False


def _cgroups(container_id: str) -> Iterator[str]:
    """Those with the id in their path, wherever the runtime has put them. Each comes before its parent."""
    for entry in mounts.mount_table():
        if entry.filesystem in ("cgroup", "cgroup2"):
            below = (directory for directory, _, _ in os.walk(entry.point, topdown=False))
            yield from (directory for directory in below if container_id in directory.removeprefix(entry.point))
