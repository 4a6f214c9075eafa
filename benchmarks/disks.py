"""Disks of the benchmarks' own: an ext4 on a loop device, whose writes are counted and whose speed can be limited.

Run as a program, this serves the limited one's backing file through FUSE: FILE POINT READ_SPEED WRITE_SPEED
"""

import math
import os
import stat
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyfuse3
import trio

from benchmarks import peers
from benchmarks.measure import MB, mounted, run, scratch

_SIZE = 4 << 30
_SLACK = 0.005  # A sleep that ends late is made up for.


class Disk:
    def __init__(self, path, device):
        self.path, self._statistics = path, Path("/sys/block", Path(device).name, "stat")

    def written(self):
        """The MB that have reached the device so far."""
        run("sync", "--file-system", self.path)
        return int(self._statistics.read_text().split()[6]) * 512 / MB


@contextmanager
def disk(reads=math.inf, writes=math.inf):
    """An empty disk. The speeds are in MB/s."""
    with scratch() as work, ExitStack() as stack:
        backing = work / "backing"
        run("truncate", "--size", _SIZE, backing)
        run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", backing)
        if min(reads, writes) < math.inf:
            (point := work / "limited").mkdir()
            stack.enter_context(peers.daemon(sys.executable, "-m", __name__, backing, point, str(reads), str(writes)))
            peers.wait_for((backing := point / "disk").exists)
            stack.callback(run, "umount", "--lazy", point)
        device = run("losetup", "--find", "--show", "--direct-io=on", backing).strip()
        stack.callback(run, "losetup", "--detach", device)
        yield Disk(stack.enter_context(mounted(work / "disk", device)), device)


class _Limited(pyfuse3.Operations):
    """A directory with one file, which serves one request after the other at a set speed."""

    def __init__(self, backing, reads, writes):
        super().__init__()
        self._fd, self._reads, self._writes, self._busy_until = os.open(backing, os.O_RDWR), reads, writes, 0

    async def getattr(self, inode, _context):
        attributes = pyfuse3.EntryAttributes()
        attributes.st_ino, attributes.st_size = inode, _SIZE
        attributes.st_mode = 0o700 | (stat.S_IFDIR if inode == pyfuse3.ROOT_INODE else stat.S_IFREG)
        return attributes

    async def lookup(self, _parent, _name, context):
        return await self.getattr(pyfuse3.ROOT_INODE + 1, context)

    async def open(self, _inode, _flags, _context):
        return pyfuse3.FileInfo(direct_io=True)

    async def read(self, _handle, offset, size):
        await self._take(size / self._reads / MB)
        return os.pread(self._fd, size, offset)

    async def write(self, _handle, offset, data):
        await self._take(len(data) / self._writes / MB)
        return os.pwrite(self._fd, data, offset)

    async def _take(self, seconds):
        self._busy_until = max(self._busy_until, trio.current_time() - _SLACK) + seconds
        await trio.sleep_until(self._busy_until)


if __name__ == "__main__":
    pyfuse3.init(_Limited(sys.argv[1], *map(float, sys.argv[3:])), sys.argv[2], set())
    trio.run(pyfuse3.main)
