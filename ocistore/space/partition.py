"""Space as a filesystem counts it: whole blocks, and inodes."""

import os
from dataclasses import dataclass
from typing import NamedTuple

_ENDLESS = 1 << 62


@dataclass(frozen=True, slots=True)
class Amount:
    """An amount of space: bytes of disk, and inodes."""

    bytes: int = 0
    inodes: int = 0

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(self.bytes + other.bytes, self.inodes + other.inodes)

    def __sub__(self, other: "Amount") -> "Amount":
        """Never below zero."""
        return Amount(max(0, self.bytes - other.bytes), max(0, self.inodes - other.inodes))

    def at_most(self, other: "Amount") -> "Amount":
        return Amount(min(self.bytes, other.bytes), min(self.inodes, other.inodes))

    def covers(self, other: "Amount") -> bool:
        return self.bytes >= other.bytes and self.inodes >= other.inodes


class Capacity(NamedTuple):
    """A partition's size, what is free of it, and the size of its blocks."""

    total: int
    free: Amount
    block: int


def capacity(path: str) -> Capacity:
    """What is free to any user: the blocks that a filesystem keeps for root are left to the system."""
    status = os.statvfs(nearest(path))
    inodes = status.f_favail if status.f_files else _ENDLESS  # Btrfs and UBIFS make inodes as they go.
    return Capacity(
        status.f_blocks * status.f_frsize, Amount(status.f_bavail * status.f_frsize, inodes), status.f_frsize
    )


def device_of(path: str) -> int:
    return os.stat(nearest(path)).st_dev


def mount_point_of(path: str) -> str:
    path = os.path.realpath(nearest(path))
    while not os.path.ismount(path):
        path = os.path.dirname(path)
    return path


def nearest(path: str) -> str:
    """A directory that is yet to be made is on its nearest ancestor's partition."""
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return path


def disk_bytes(status: os.stat_result) -> int:
    return status.st_blocks * 512
