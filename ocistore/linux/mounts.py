"""The mount table, and mounting and unmounting."""

import os
import re
from typing import NamedTuple

from ocistore.linux import libc

_DETACH, _NO_FOLLOW = 2, 8


class MountEntry(NamedTuple):
    device: str
    """As `major:minor`."""
    point: str
    filesystem: str
    source: str


def mount_table(pid: int | str = "self") -> list[MountEntry]:
    """The mounts that a process sees, oldest first."""
    with open(f"/proc/{pid}/mountinfo", "rb") as table:
        return [_entry(line.rstrip(b"\n").split(b" ")) for line in table]


def _entry(fields: list[bytes]) -> MountEntry:
    dash = fields.index(b"-", 6)
    return MountEntry(*(_unescape(fields[position]) for position in (2, 4, dash + 1, dash + 2)))


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))


def mount_at(path: str) -> MountEntry | None:
    """The topmost mount on `path`, which must be free of symlinks. The mount itself is not touched: it may be dead."""
    return next((entry for entry in reversed(mount_table()) if entry.point == path), None)


def unmount(path: str, *, lazy: bool = False) -> None:
    libc.call("umount2", os.fsencode(path), _NO_FOLLOW | (_DETACH if lazy else 0), path=path)
