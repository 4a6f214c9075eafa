"""Starting to write to the disk early, so that the sync at the end has little left to wait for."""

import threading

from ocistore.linux.files import sync_filesystem

_STEP = 16 << 20


class Writeback:
    """The syncs of one filesystem that run in the background while it is being written."""

    def __init__(self, path: str) -> None:
        self._path, self._pending = path, 0
        self._thread: threading.Thread | None = None
        self._error: OSError | None = None

    def wrote(self, size: int) -> None:
        self._pending += size
        if self._pending >= _STEP and not (self._thread and self._thread.is_alive()):
            self._pending, self._thread = 0, threading.Thread(target=self._sync, name="writeback", daemon=True)
            self._thread.start()

    def finish(self) -> None:
        """Make all that was written durable. The kernel reports a failed write once, perhaps to an early sync."""
        sync_filesystem(self._path)
        self.close()
        if self._error:
            raise self._error

    def close(self) -> None:
        if self._thread:
            self._thread.join()

    def _sync(self) -> None:
        try:
            sync_filesystem(self._path)
        except OSError as error:
            self._error = error
