"""Read-only loop devices, one for each file. All mounts of the file then share one superblock and one page cache.

A device keeps the descriptor that it was given, and so a lock on that lasts for as long as the device is in use, in
whatever namespace. The lock's place is the device's number.
"""

import errno
import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from ocistore.linux.files import opened
from ocistore.linux.locks import LockFile

_GET_FREE, _CONFIGURE, _GET_STATUS = 0x4C82, 0x4C0A, 0x4C05
_READ_ONLY, _AUTOCLEAR = 1, 4
_CONFIG = struct.Struct("=II52xI240x")  # descriptor, block size, flags
# SquashFS caches what it has read of a device only if the device's blocks are pages. Images are padded to this size.
_BLOCK_SIZE = 4096
_STATUS = struct.Struct("=QQ216x")  # the file's device and inode
_DEVICES = 1 << 20
_TRIES = 100


@contextmanager
def shared_device(path: str) -> Iterator[str]:
    """The path of a file's loop device. That ends with the block, or with the last mount of it. Needs Linux 5.8."""
    with ExitStack() as held:
        with opened(path) as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            device = _existing(path, os.fstat(turn), held) or _attach(path, held)
        yield device


def is_attached(path: str) -> bool:
    """Whether a file has such a device, so that the kernel may be reading it."""
    with LockFile(path, os.O_RDONLY) as locks:
        return locks.taken(0, _DEVICES) is not None


def _existing(path: str, file: os.stat_result, held: ExitStack) -> str | None:
    with LockFile(path, os.O_RDONLY) as locks:
        numbers = [lock.start for lock in locks.all_taken(0, _DEVICES)]
    for device in map("/dev/loop{}".format, numbers):
        with suppress(OSError):  # It is just ending. Once it is open it cannot.
            status = fcntl.ioctl(held.enter_context(opened(device)), _GET_STATUS, bytes(_STATUS.size))
            if _STATUS.unpack(status) == (file.st_dev, file.st_ino):
                return device
    return None


def _attach(path: str, held: ExitStack) -> str:
    with opened("/dev/loop-control", os.O_RDWR) as control, LockFile(path, os.O_RDONLY) as file:
        for _ in range(_TRIES):
            number = fcntl.ioctl(control, _GET_FREE)
            try:
                fd = held.enter_context(opened(device := f"/dev/loop{number}"))
                fcntl.ioctl(fd, _CONFIGURE, _CONFIG.pack(file.fileno(), _BLOCK_SIZE, _READ_ONLY | _AUTOCLEAR))
            except OSError as error:
                if error.errno not in (errno.EBUSY, errno.ENXIO):  # Another program has taken it.
                    raise
            else:
                file.acquire(number, shared=True)
                return device
    raise OSError(errno.EBUSY, "no loop device stays free")
