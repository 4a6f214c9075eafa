"""Downloading several files at once to the disk, while others already read what has come."""

import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import NamedTuple, Self

from ocistore.cancellation import NEVER, POLL, Cancellation
from ocistore.errors import NoSpaceError, OcistoreError
from ocistore.formats.chunks import CHUNK, reader_chunks
from ocistore.linux.files import write_all
from ocistore.progress import Progress
from ocistore.space.allocator import Reservation
from ocistore.space.partition import Amount
from ocistore.store.layout import Ref
from ocistore.store.partials import Claims, Partial
from ocistore.store.store import Store


class DownloadRequest(NamedTuple):
    """A file to download, and how to get it."""

    key: str
    """64 hex digits that stand for the content."""
    size: int
    fetch: Callable[[int], Iterable[bytes]]
    """Gives the bytes from an offset to the end."""
    label: str


class Download:
    """One file on its way to the disk, which can be read as it comes. Nothing has verified its bytes."""

    def __init__(self, request: DownloadRequest, file: Partial, cancellation: Cancellation) -> None:
        self.request, self.file, self._cancellation = request, file, cancellation
        if file.size > request.size:
            with file.open() as fd:
                os.ftruncate(fd, 0)
            file.size = 0
        self.resumed_at = file.size
        self._changed = threading.Condition()
        self._error: BaseException | None = None
        self._closed = False

    def run(self, progress: Progress, spend: Callable[[int], None]) -> None:
        """Fetch the rest. However that ends, whoever waits in `read` hears of it."""
        try:
            with ExitStack() as stack:
                with self._changed:
                    if self._closed or self.file.size == self.request.size:
                        return
                    fd = stack.enter_context(self.file.open())
                advance = stack.enter_context(progress.task(f"downloading {self.request.label}", self.request.size))
                advance(self.file.size)
                self._fetch(fd, spend, advance)
        except BaseException as error:
            with self._changed:
                self._error = self._error or error
                self._changed.notify_all()

    def read(self, offset: int, size: int) -> bytes:
        """Waits for what has not come yet."""
        end = min(offset + size, self.request.size)
        with ExitStack() as stack:
            with self._changed:
                self._cancellation.check()
                while self.file.size < end and not self._error:
                    self._changed.wait(POLL)
                    self._cancellation.check()
                if self._error and (self._closed or self.file.size < end):
                    raise self._error
                fd = stack.enter_context(self.file.open())
            return os.pread(fd, max(0, end - offset), offset)

    def chunks(self) -> Iterator[bytes]:
        return reader_chunks(self, 0, self.request.size)

    def close(self, *, keep: bool = True) -> None:
        with self._changed:
            if not self._closed:
                self._closed, self._error = True, OcistoreError("the download was given up")
                self._changed.notify_all()
                self.file.close(keep=keep)

    def _fetch(self, fd: int, spend: Callable[[int], None], advance: Callable[[int], None]) -> None:
        unannounced = 0
        for chunk in self.request.fetch(self.file.size):
            with self._changed:
                if self._closed:
                    return
                write_all(fd, chunk)
                self.file.size += len(chunk)
                unannounced += len(chunk)
                if unannounced >= CHUNK or self.file.size >= self.request.size:
                    spend(unannounced)
                    self._changed.notify_all()
                    unannounced = 0
            advance(len(chunk))
        if self.file.size < self.request.size:
            raise OcistoreError(f"the download ended after {self.file.size:,} of its {self.request.size:,} bytes")


class _Batch:
    """Downloads that were started together, and the space that is reserved until the last of them ends."""

    def __init__(self, downloads: list[Download], reservation: Reservation, progress: Progress) -> None:
        self._waiting, self._unfinished = deque(downloads), len(downloads)
        self._reservation: Reservation | None = reservation
        self._progress, self._lock = progress, threading.Lock()

    def work(self) -> None:
        """Run downloads until none is waiting. Several threads may."""
        with suppress(IndexError):
            while True:
                self._waiting.popleft().run(self._progress, self._spend)
                with self._lock:
                    self._unfinished -= 1
                if not self._unfinished:
                    self.release()

    def release(self) -> None:
        with self._lock:
            if self._reservation:
                self._reservation.release()
            self._reservation = None

    def _spend(self, size: int) -> None:
        with self._lock:
            if self._reservation:
                self._reservation.spend(Amount(size))


class Downloads:
    """The downloads of one command.

    Leaving its block keeps what has come, for the next try. Call `discard` once that is installed, or found bad.
    """

    def __init__(self, store: Store, cancellation: Cancellation = NEVER) -> None:
        self._store, self.cancellation = store, cancellation
        self._downloads: dict[str, Download] = {}
        self._batches: list[_Batch] = []
        self._claims: Claims | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._end(list(self._downloads), keep=True)
        if self._claims:
            self._claims.close()

    def get(self, key: str) -> Download | None:
        return self._downloads.get(key)

    def start(self, requests: Iterable[DownloadRequest], keep: Collection[Ref] = ()) -> None:
        """Reserve the space for all of them, or raise NoSpaceError. `keep` must not be evicted for it."""
        new = {request.key: request for request in requests if request.key not in self._downloads}
        if not new:
            return
        self.cancellation.check()
        store, is_first = self._store, self._claims is None
        claims = self._claims = self._claims or Claims(store.settings)
        try:
            for key, request in new.items():
                self._downloads[key] = Download(request, Partial(store.settings, claims, key), self.cancellation)
            if is_first:
                store.collect_downloads()
            started = [self._downloads[key] for key in new]
            rest = sum(store.space["downloads"].blocks(each.request.size - each.file.size) for each in started)
            batch = _Batch(started, store.reserve("downloads", rest, 0, keep), store.progress)
        except BaseException:
            self._end(new, keep=True)
            raise
        self._batches.append(batch)
        for _ in range(min(len(started), store.settings.downloader.connections)):
            # Daemons, since one may be waiting on a dead link, and Ctrl-C must not.
            threading.Thread(target=batch.work, name="download", daemon=True).start()

    def have_grown(self) -> bool:
        return any(download.file.size > download.resumed_at for download in self._downloads.values())

    def would_cover(self, shortage: NoSpaceError) -> bool:
        """Whether an import would fit without these on its partition."""
        space, size = self._store.space, sum(download.request.size for download in self._downloads.values())
        return space["downloads"].device == space["images"].device and 0 < (shortage.lacking or 0) <= size

    def discard(self, keys: Iterable[str] | None = None) -> None:
        """Delete these downloads, or all."""
        self._end(list(self._downloads) if keys is None else keys, keep=False)

    def give_up(self, key: str) -> None:
        """Stop a download, and keep what has come."""
        self._end([key], keep=True)

    def _end(self, keys: Iterable[str], *, keep: bool) -> None:
        for key in keys:
            if download := self._downloads.pop(key, None):
                download.close(keep=keep)
        while self._batches and not self._downloads:
            self._batches.pop().release()
