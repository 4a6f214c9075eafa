"""Downloading several files at once to the disk, while others already read what has come."""

import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack
from typing import NamedTuple, Self

from ocistore.errors import NoSpaceError, OcistoreError
from ocistore.formats.chunks import CHUNK, reader_chunks
from ocistore.linux.files import write_all
from ocistore.space.allocator import Reservation
from ocistore.space.partition import Amount
from ocistore.store.layout import Ref
from ocistore.store.partials import Partial
from ocistore.store.store import Store


class DownloadRequest(NamedTuple):
    key: str
    """64 hex digits that stand for the content."""
    size: int
    fetch: Callable[[int], Iterable[bytes]]
    """Gives the bytes from an offset to the end."""
    label: str


class Download:
    """What it gives is yet to be verified."""

    def __init__(self, store: Store, wanted: DownloadRequest) -> None:
        self.wanted, self.file = wanted, Partial(store.settings, wanted.key)
        if self.file.size > wanted.size:
            os.ftruncate(self.file.fd, 0)
            self.file.size = 0
        self.resumed_at = self.file.size
        self._changed = threading.Condition()
        self._error: BaseException | None = None
        self._closed = False

    def run(self, spend: Callable[[int], None], advance: Callable[[int], None]) -> None:
        unannounced = 0
        try:
            advance(self.file.size)
            for chunk in self.wanted.fetch(self.file.size):
                with self._changed:
                    if self._closed:
                        return
                    write_all(self.file.fd, chunk)
                    self.file.size += len(chunk)
                    unannounced += len(chunk)
                    if unannounced >= CHUNK or self.file.size == self.wanted.size:
                        spend(unannounced)
                        self._changed.notify_all()
                        unannounced = 0
                advance(len(chunk))
        except BaseException as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()

    def read(self, offset: int, size: int) -> bytes:
        """Waits for what has not come yet."""
        end = min(offset + size, self.wanted.size)
        with self._changed:
            while self.file.size < end and not self._error:
                self._changed.wait()
            if self._error and (self._closed or self.file.size < end):
                raise self._error
            fd = os.dup(self.file.fd)  # So that it can be read without the lock.
        try:
            return os.pread(fd, max(0, end - offset), offset)
        finally:
            os.close(fd)

    def chunks(self) -> Iterator[bytes]:
        return reader_chunks(self, 0, self.wanted.size)

    def close(self, *, keep: bool = True) -> None:
        with self._changed:
            if not self._closed:
                self._closed, self._error = True, OcistoreError("the download was given up")
                self._changed.notify_all()
                self.file.close(keep=keep)


class Downloads:
    """Leaving its block keeps what has come, for the next try. Call `discard` once that is installed, or found bad."""

    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        self._downloads: dict[str, Download] = {}
        self._reservations = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._end(list(self._downloads), keep=True)

    def get(self, key: str) -> Download | None:
        return self._downloads.get(key)

    def start(self, files: Iterable[DownloadRequest], keep: Collection[Ref] = ()) -> None:
        """Reserve the space for all of them, or raise NoSpaceError. `keep` must not be evicted for it."""
        new = {wanted.key: wanted for wanted in files if wanted.key not in self._downloads}
        if not new:
            return
        store, queue = self._store, deque[Download]()
        try:
            for wanted in new.values():
                queue.append(self._downloads.setdefault(wanted.key, Download(store, wanted)))
            store.collect_downloads()
            rest = sum(store.space["downloads"].blocks(each.wanted.size - each.file.size) for each in queue)
            reservation = self._reservations.enter_context(store.reserve("downloads", rest, 0, keep))
        except BaseException:
            self._end(new, keep=True)
            raise
        for _ in range(min(len(queue), store.settings.downloader.connections)):
            # Daemons, since one may be waiting on a dead link, and Ctrl-C must not.
            threading.Thread(target=self._work, args=(queue, reservation), name="download", daemon=True).start()

    def have_grown(self) -> bool:
        return any(download.file.size > download.resumed_at for download in self._downloads.values())

    def would_cover(self, shortage: NoSpaceError) -> bool:
        """Whether an import would fit without these on its partition."""
        space, size = self._store.space, sum(download.wanted.size for download in self._downloads.values())
        return space["downloads"].device == space["images"].device and 0 < (shortage.lacking or 0) <= size

    def discard(self, keys: Iterable[str] | None = None) -> None:
        self._end(list(self._downloads) if keys is None else keys, keep=False)

    def _work(self, queue: deque[Download], reservation: Reservation) -> None:
        def spend(size: int) -> None:
            with self._lock:
                reservation.spend(Amount(size))

        while True:
            with self._lock:
                if not queue:
                    return
                download = queue.popleft()
            if self.get(download.wanted.key) is download:
                with self._store.progress.task(f"downloading {download.wanted.label}", download.wanted.size) as advance:
                    download.run(spend, advance)

    def _end(self, keys: Iterable[str], *, keep: bool) -> None:
        for key in keys:
            if download := self._downloads.pop(key, None):
                download.close(keep=keep)
        if not self._downloads:
            self._reservations.close()
