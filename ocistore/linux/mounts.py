"""The mount table, and mounting and unmounting."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ocistore.linux import libc
from ocistore.linux.programs import run_program

READ_ONLY, NO_SUID, NO_DEV = 1, 2, 4
_BIND = 4096
_DETACH, _NO_FOLLOW = 2, 8


class MountEntry(NamedTuple):
    """One line of a mount table."""

    device: str
    """As `major:minor`."""
    root: str
    """What is mounted, within its filesystem."""
    point: str
    filesystem: str
    source: str


def mount_table(pid: int | str = "self") -> list[MountEntry]:
    """The mounts that a process sees, oldest first."""
    with open(f"/proc/{pid}/mountinfo", "rb") as table:
        return [_entry(line.rstrip(b"\n").split(b" ")) for line in table]


def all_mounts() -> Iterator[MountEntry]:
    """The mounts of our own namespace first, then those of every other that has a process which we may see."""
    seen = set()
    for pid in ("self", *filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):  # It has ended.
            try:
                view = os.readlink(f"/proc/{pid}/ns/mnt"), os.readlink(f"/proc/{pid}/root")
            except PermissionError:  # Its table can be read all the same.
                view = pid, ""
            if view not in seen:
                yield from mount_table(pid)
                seen.add(view)


def _entry(fields: list[bytes]) -> MountEntry:
    dash = fields.index(b"-", 6)
    return MountEntry(*(_unescape(fields[position]) for position in (2, 3, 4, dash + 1, dash + 2)))


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))


def mount_at(path: str) -> MountEntry | None:
    """The topmost mount on `path`, which must be free of symlinks. The mount itself is not touched: it may be dead."""
    return next((entry for entry in reversed(mount_table()) if entry.point == path), None)


def mount(filesystem: str, source: str, point: str, flags: int = 0, options: str = "") -> None:
    names = map(os.fsencode, (source, point, filesystem))
    libc.call("mount", *names, ctypes.c_ulong(flags), os.fsencode(options), path=point)


def bind(source: str, point: str) -> None:
    mount("none", source, point, _BIND)


def mount_file(filesystem: str, image: str, point: str, options: str) -> None:
    """On a loop device that ends with the mount. mount(8) reuses the one that the file has, if it has one."""
    run_program("mount", "-t", filesystem, "-o", f"loop,{options}", image, point, package="mount")


def unmount(path: str, *, lazy: bool = False) -> None:
    libc.call("umount2", os.fsencode(path), _NO_FOLLOW | (_DETACH if lazy else 0), path=path)
