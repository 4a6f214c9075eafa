"""Making many writes durable at once, and hearing of any that failed on its way to the disk."""

import os
import threading
from collections.abc import Iterable
from typing import Self

from ocistore.linux import kernel
from ocistore.linux.files import opened

_STEP = 16 << 20


class Writeback:
    """The syncs of one filesystem. Make it before the first write that it is to cover.

    The kernel tells each open descriptor of a failed write, once. One that is opened later hears nothing if another
    process has been told meanwhile, and its sync succeeds although the data is lost.
    """

    def __init__(self, path: str) -> None:
        self._path, self._pending = path, 0
        self._fd = os.open(path, os.O_RDONLY)
        self._thread: threading.Thread | None = None
        self._error: OSError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._join()
        os.close(self._fd)

    def wrote(self, size: int) -> None:
        """Every so often this starts a sync in the background, so that the last one has little left to wait for."""
        self._pending += size
        if self._pending >= _STEP and not (self._thread and self._thread.is_alive()):
            self._pending, self._thread = 0, threading.Thread(target=self._syncfs, name="writeback", daemon=True)
            self._thread.start()

    def sync(self, written: Iterable[str] = ()) -> None:
        """Make all writes so far durable, or raise. `written` names the new files, and is read only where needed."""
        self._syncfs()
        self._join()
        if self._error:
            raise self._error
        for path in () if _is_syncfs_enough(os.fstat(self._fd).st_dev) else written:
            with opened(path) as fd:
                os.fsync(fd)
        os.fsync(self._fd)  # With no journal, ext4's syncfs writes metadata after it has flushed the disk's cache.

    def _syncfs(self) -> None:
        from ocistore.linux import libc

        try:
            libc.call("syncfs", self._fd, path=self._path)
        except OSError as error:
            self._error = error

    def _join(self) -> None:
        if self._thread:
            self._thread.join()


def files_in(directory: str) -> Iterable[str]:
    """The regular files below a directory."""
    pending = [directory]
    for each in pending:
        with os.scandir(each) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    pending.append(entry.path)
                elif entry.is_file(follow_symlinks=False):
                    yield entry.path


def _is_syncfs_enough(device: int) -> bool:
    """It reports no failure before Linux 5.8, and is not passed on to the daemon of a FUSE filesystem."""
    from ocistore.linux.mounts import mount_table

    if kernel.is_before(5, 8):
        return False
    name = f"{os.major(device)}:{os.minor(device)}"
    return not any(entry.device == name and entry.filesystem.startswith("fuse") for entry in mount_table())
