"""The ext4 images that hold volumes: their sizes, making one, and checking and repairing one with e2fsck."""

import os
import struct
from typing import NamedTuple

from ocistore.linux.files import opened
from ocistore.linux.locks import is_unopened
from ocistore.linux.programs import run_program, try_program
from ocistore.spec.limits import KIB, MIB

_INODE_SIZE = 256
# A group of the usual size is larger than most volumes, which would then have no second one for a spare superblock.
_SMALL_GROUPS = {KIB: 1024, 4 * KIB: 8192}
_SPARE_SUPERBLOCKS = (1025, KIB), (8193, KIB), (8192, 4 * KIB), (32768, 4 * KIB)
_MAGIC, _HAS_ERRORS, _NEEDS_RECOVERY = 0xEF53, 2, 4
_UNCORRECTED = 4


class Content(NamedTuple):
    """The bytes and the inodes that a volume's files take."""

    size: int = 0
    inodes: int = 0

    @classmethod
    def of(cls, directory: str) -> "Content":
        size, inodes = (run_program("du", "-s", unit, directory, package="coreutils") for unit in ("-B1", "--inodes"))
        return cls(int(size.split()[0]), int(inodes.split()[0]))


class Geometry:
    """The sizes of an ext4 image that has room for a quota, and for the content that will be copied in."""

    def __init__(self, limit: int, content: Content) -> None:
        self._block = KIB if limit < 64 * MIB else 4 * KIB
        # Content may grow by a block for each file as it is copied, since the old form's blocks may be smaller.
        self._room = max(limit, content.size + content.inodes * self._block)
        self._inodes = 256 + content.inodes + limit // (4 * KIB)
        self._journal = min(max(self._block // KIB, limit // 64 // MIB), 64)  # In MiB; at least 1,024 blocks.
        journal = self._journal * MIB * (2 if limit < 2 * MIB else 1)  # It may take at most half.
        self.overhead = journal + self._inodes * _INODE_SIZE + self._room // 25 + MIB // 4

    def format(self, path: str, allocated: int) -> None:
        with opened(path, os.O_RDWR | os.O_CREAT | os.O_EXCL) as fd:
            os.ftruncate(fd, self._room + self.overhead)
            options = f"-qF -m0 -b{self._block} -N{self._inodes} -I{_INODE_SIZE} -Jsize={self._journal} -O^resize_inode"
            if self._room + self.overhead < 16 * self._block**2:
                options += f" -g{_SMALL_GROUPS[self._block]}"
            layout = "-Epacked_meta_blocks=1,lazy_journal_init=1,lazy_itable_init=1"
            run_program("mkfs.ext4", *options.split(), layout, path, package="e2fsprogs")
            os.posix_fallocate(fd, 0, allocated)


class _Superblock(NamedTuple):
    """What a superblock says of its filesystem."""

    size: int
    has_errors: bool
    needs_recovery: bool

    @classmethod
    def read(cls, image: str, offset: int = KIB) -> "_Superblock | None":
        with opened(image) as fd:
            data = os.pread(fd, KIB, offset).ljust(KIB, b"\0")
        blocks, shift, magic, state, features = struct.unpack_from("<4xI16xI28xHH36xI", data)
        if magic != _MAGIC or shift > 6:
            return None
        return cls(blocks * (KIB << shift), bool(state & _HAS_ERRORS), bool(features & _NEEDS_RECOVERY))


def looks_damaged(image: str) -> bool:
    """The cheap check: whether it has no superblock, is cut short, or has errors that the kernel has met."""
    try:
        found = _Superblock.read(image)
    except OSError:
        return True
    return found is None or found.has_errors or found.size > os.path.getsize(image)


def is_damaged(image: str, *, has_failed: bool = False) -> bool:
    """The full check. It writes nothing but what the next mount would: after a power cut, it replays the journal.

    Until that is done e2fsck finds fault. Where it cannot be, that counts only if the image `has_failed`.
    """
    if not looks_damaged(image) and _needs_recovery(image) and is_unopened(image):
        try_program("e2fsck", "-p", "-E", "journal_only", image, package="e2fsprogs")
    if looks_damaged(image):
        return True
    if _needs_recovery(image) and not has_failed:
        return False
    result = try_program("e2fsck", "-fn", image, package="e2fsprogs")
    return result.returncode != 0 or b"trying backup" in result.stdout


def _needs_recovery(image: str) -> bool:
    return bool((found := _Superblock.read(image)) and found.needs_recovery)


def repair(image: str, *, may_lose_files: bool) -> bool:
    """Repair it in place. Returns whether it is sound then."""
    spares = {
        ("-b", str(block), "-B", str(size)): found
        for block, size in _SPARE_SUPERBLOCKS
        if (found := _Superblock.read(image, block * size))
    }
    if first := next(iter(spares.values()), _Superblock.read(image)):
        os.truncate(image, max(first.size, os.path.getsize(image)))
    for options in ((), *spares):
        result = try_program("e2fsck", "-fy" if may_lose_files else "-fp", *options, image, package="e2fsprogs")
        if result.returncode < _UNCORRECTED and not is_damaged(image, has_failed=True):
            return True
    return False
