"""Finding mounts, making way for one, and ending them. Nothing here loads trio or pyfuse3."""

import errno
import os
import shutil
import subprocess
import time
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from ocistore.errors import NotFoundError, OcistoreError, StateError, UsageError
from ocistore.linux import mounts
from ocistore.linux.mounts import MountEntry
from ocistore.store.catalog import REPAIRS
from ocistore.store.layout import Layout
from ocistore.store.locks import Leases, named_lock
from ocistore.store.store import Store

SUBTYPE = "ocistore"
_PATIENCE = 3.0


class MountOptions(NamedTuple):
    """What the user chooses about a mount."""

    group: int | None = None
    verify_reads: bool = False

    def flag(self, mount_number: int) -> str:
        """What the daemon shows, so that others can tell its options."""
        return f"mount {mount_number} {self.group} {self.verify_reads}"


def clear_way(store: Store, point: str) -> bool:
    """Get the mount point ready. Returns False if this store is being served there."""
    root = store.layout.root
    if os.path.commonpath([root, point]) in (root, point):
        raise UsageError(f"the mount point {point} and the store {root} must not lie one inside the other")
    while (entry := our_mount(point)) is not None:
        if _is_dead(point):
            _unmount(point, lazy=True)
        elif _store_of(entry) == root:
            return False
        else:
            raise StateError(
                f"another store, {_store_of(entry)}, is mounted on {point}; unmount it, or name another DIR"
            )
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        if os.path.exists("/dev/fuse"):
            raise OcistoreError("you may not use /dev/fuse; mount as root, or have it made writable for you")
        raise OcistoreError("/dev/fuse is missing; run `modprobe fuse`, or pass the device into this container")
    if os.geteuid():
        _fusermount()
    try:
        os.makedirs(point, exist_ok=True)
    except FileExistsError:
        raise UsageError(f"the mount point {point} is not a directory") from None
    return True


def unmount(point: str, *, lazy: bool = False) -> None:
    entry = our_mount(point)
    if entry is None:
        raise NotFoundError(f"no store is mounted on {point}")
    _unmount(point, lazy=lazy or _is_dead(point))
    await_daemon(entry)


def await_daemon(entry: MountEntry) -> None:
    """Let the daemon of a mount that has ended finish with the store. It stays while an overlay uses the mount."""
    deadline = time.monotonic() + _PATIENCE
    with suppress(OSError), Leases(Layout(_store_of(entry))) as leases:
        while leases.is_served(mount_number(entry)) and time.monotonic() < deadline:
            time.sleep(0.01)


def repairs_flag(mount_number: int, repairs: int) -> str:
    """What a daemon shows once the kernel has dropped what it had cached before this many repairs."""
    return f"mount {mount_number} has followed {repairs} repairs"


def await_repairs(store: Store, mount_number: int) -> None:
    """Wait until a mount no longer serves the bytes that a repair has just replaced."""
    deadline = time.monotonic() + _PATIENCE
    with store.leases() as leases:
        while (repairs := store.catalog.counter(REPAIRS)) and time.monotonic() < deadline:
            if leases.has_flag(repairs_flag(mount_number, repairs)):
                return
            time.sleep(0.02)


def clear_dead_mounts(store: Store) -> None:
    """Unmount those of the store whose daemon has been killed."""
    for entry in reversed(mounts.mount_table()):
        if entry.filesystem == f"fuse.{SUBTYPE}" and _store_of(entry) == store.layout.root:
            with store.leases() as leases, named_lock(store.layout, "mounting"), suppress(OcistoreError, OSError):
                is_ours = not leases.is_served(mount_number(entry)) and our_mount(entry.point) == entry
                if is_ours and _is_dead(entry.point):
                    _unmount(entry.point, lazy=True)


def our_mount(point: str) -> MountEntry | None:
    entry = mounts.mount_at(point)
    return entry if entry and entry.filesystem == f"fuse.{SUBTYPE}" else None


def find_mount(store: Store) -> MountEntry | None:
    """Any mount of the store that answers."""
    ours = (entry for entry in mounts.mount_table() if entry.filesystem == f"fuse.{SUBTYPE}")
    same = (entry for entry in ours if _store_of(entry) == store.layout.root and our_mount(entry.point) == entry)
    return next((entry for entry in same if os.path.isdir(f"{entry.point}/items") and not _is_dead(entry.point)), None)


def mount_number(entry: MountEntry) -> int:
    return int(entry.device.partition(":")[2])


def _store_of(entry: MountEntry) -> str:
    return os.fsdecode(unquote_to_bytes(entry.source))


def _is_dead(point: str) -> bool:
    try:
        os.statvfs(point)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _unmount(point: str, *, lazy: bool) -> None:
    busy = StateError(f"{point} is in use; stop what uses it, or pass --lazy")
    if os.geteuid() == 0:
        try:
            mounts.unmount(point, lazy=lazy)
        except OSError as error:
            raise busy if error.errno == errno.EBUSY else error from None
        return
    command = [_fusermount(), "-uz" if lazy else "-u", "--", point]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"LC_ALL": "C"}, check=False)
    if result.returncode:
        raise busy if "busy" in result.stderr else OcistoreError(result.stderr.strip())


def _fusermount() -> str:
    program = shutil.which("fusermount3")
    if program is None:
        raise OcistoreError("fusermount3 is missing; install the package fuse3")
    return program
