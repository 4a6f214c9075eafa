"""Writing an image, by feeding a tar to mksquashfs. That needs no privilege and no unpacked tree."""

import os
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from contextlib import closing, suppress

from ocistore.errors import NoSpaceError, OcistoreError
from ocistore.formats.chunks import FileRange
from ocistore.formats.squashfs.blocks import Blocks, Cache, Superblock
from ocistore.formats.squashfs.inodes import read_id, read_inode
from ocistore.tree.entry import Entry

_XATTR_PREFIXES = b"user.", b"trusted.", b"security."


def loss(entry: Entry) -> str | None:
    """What of the entry, other than its time, cannot be written."""
    if stat.S_ISSOCK(entry.mode):
        return "a socket"
    lost = [name for name, _ in entry.xattrs if not entry.path or not name.startswith(_XATTR_PREFIXES)]
    return f"the xattr {os.fsdecode(lost[0])}" if lost else None


def storable(entry: Entry) -> Entry:
    """The entry with a time that SquashFS can hold: whole seconds, from 1970 to 2106."""
    return entry._replace(mtime=min(max(entry.mtime // 10**9, 0), 2**32 - 1) * 10**9)


def write_squashfs(fd: int, root: Entry, tar: Iterable[bytes], note: Callable[[str], None]) -> int:
    """Write to an open file, and return the filesystem's size."""
    _run_mksquashfs(fd, root, tar)
    with closing(FileRange(os.open(f"/proc/self/fd/{fd}", os.O_RDONLY), 0, 2**62)) as file:
        blocks = Blocks(file, Superblock.read(file), Cache(0), None)
        inode, _ = read_inode(blocks, blocks.superblock.root)
        if (read_id(blocks, inode.uid_row), read_id(blocks, inode.gid_row)) != (root.uid, root.gid):
            note(f"this mksquashfs could not give the root directory its owner, {root.uid}:{root.gid}")
    return blocks.superblock.size


def _run_mksquashfs(fd: int, root: Entry, tar: Iterable[bytes]) -> None:
    """gzip and 128 KiB blocks are what every kernel reads, and what AosCore's builds use."""
    program = shutil.which("mksquashfs")
    if program is None:
        raise OcistoreError("writing SquashFS needs mksquashfs 4.5 or later; install the package squashfs-tools")
    time = str(storable(root).mtime // 10**9)
    command = [
        *(program, "-", f"/proc/self/fd/{fd}", "-tar", "-noappend", "-quiet", "-no-progress", "-exit-on-error"),
        *("-comp", "gzip", "-mem", "128M", "-mkfs-time", time, "-root-time", time),
        *("-root-mode", f"{stat.S_IMODE(root.mode):o}", "-root-uid", str(root.uid), "-root-gid", str(root.gid)),
    ]
    environment = {name: value for name, value in os.environ.items() if name != "SOURCE_DATE_EPOCH"}
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=log, stderr=log, pass_fds=[fd], env=environment
        )
        assert process.stdin is not None
        try:
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.writelines(tar)
        except BaseException:
            process.kill()
            raise
        finally:
            process.wait()
        if process.returncode:
            log.seek(0)
            said = " ".join(log.read().decode(errors="replace").split())[-300:]
            raise (NoSpaceError if "No space left" in said else OcistoreError)(f"mksquashfs failed: {said}")
