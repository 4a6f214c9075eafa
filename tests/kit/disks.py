"""Small ext4 partitions, which can be filled up or lose power."""

import errno
import fcntl
import os
import struct
import subprocess

from tests.kit.commands import run

_SHUTDOWN = 0x8004587D
JOURNAL_ONLY, NOTHING = 1, 2
"""What still reaches the disk as the power goes. With the journal, files keep their names but lose their data."""


class Disk:
    def __init__(self, point, megabytes, *mkfs_flags):
        self.point, self._file = point, point.with_suffix(".ext4")
        point.mkdir()
        run("mkfs.ext4", "-q", "-m0", "-b4096", *mkfs_flags, self._file, f"{megabytes}M")

    def __enter__(self):
        run("mount", "-o", "loop", self._file, self.point)
        return self

    def __exit__(self, *_):
        run("umount", "--lazy", self.point)

    def cut_power(self, saved):
        fd = os.open(self.point, os.O_RDONLY)
        fcntl.ioctl(fd, _SHUTDOWN, struct.pack("I", saved))
        os.close(fd)

    def restart(self):
        run("umount", self.point)
        self.__enter__()


class ThinDisk(Disk):
    """One with no journal, on a sparse file in a tmpfs. While that is full, writes to new blocks fail in writeback."""

    def __init__(self, point, megabytes):
        self.point, self._under = point, point.with_suffix(".under")
        self._file = self._under / "disk.ext4"
        for directory in (point, self._under):
            directory.mkdir()
        run("mount", "-t", "tmpfs", "-o", f"size={2 * megabytes}M", "tmpfs", self._under)
        run("mkfs.ext4", "-q", "-m0", "-b4096", "-O", "^has_journal", self._file, f"{megabytes}M")

    def __exit__(self, *_):
        run("umount", "--lazy", self.point, self._under)

    def fail_writeback(self):
        """Lose what is waiting to be written. Returns whether `sync` was told of that."""
        fill(self._under)
        result = subprocess.run(["sync", "--file-system", self.point], capture_output=True, timeout=60, check=False)
        (self._under / "filler").unlink()
        return result.returncode != 0


def free_bytes(path):
    status = os.statvfs(path)
    return status.f_bavail * status.f_frsize


def fill(point, leave=0):
    """Take all free space, or all but `leave` bytes."""
    with open(point / "filler", "ab", buffering=0) as filler:
        for step in (1 << 20, 4096):
            while free_bytes(point) >= leave + step:
                os.posix_fallocate(filler.fileno(), filler.seek(0, os.SEEK_END), step)
        while not leave:
            try:
                filler.write(b"x" * 1024)
            except OSError as error:
                assert error.errno == errno.ENOSPC
                break
    run("sync", "--file-system", point)
