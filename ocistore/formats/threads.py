"""Using a second core. Inflating, hashing and system calls release the GIL, so threads do pay here."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Self


@contextmanager
def read_ahead(chunks: Iterable[bytes], depth: int = 8) -> Iterator[Iterator[bytes]]:
    """Make the chunks on another thread."""
    ready: queue.Queue[bytes | BaseException | None] = queue.Queue(depth)
    abandoned = threading.Event()

    def produce() -> None:
        try:
            for chunk in chunks:
                ready.put(chunk)
                if abandoned.is_set():
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    def consume() -> Generator[bytes, None, None]:
        while isinstance(chunk := ready.get(), bytes):
            yield chunk
        if chunk is not None:
            raise chunk

    thread = threading.Thread(target=produce, name="read-ahead", daemon=True)
    thread.start()
    interrupted = False
    try:
        yield consume()
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        abandoned.set()
        while not ready.empty():
            ready.get()
        if not interrupted:  # The producer may be waiting on a slow link, and Ctrl-C must not.
            thread.join()


class Worker:
    """Does jobs in order on another thread, at most `depth` behind. Leaving its block waits for them."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._thread = ThreadPoolExecutor(1, "worker")
        self._jobs: deque[Future[None]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        try:
            if failure is None:
                self.finish()
        finally:
            self._thread.shutdown(cancel_futures=True)

    def submit(self, job: Callable[[], None]) -> None:
        """An earlier job's error comes out here, or in `finish`."""
        self._jobs.append(self._thread.submit(job))
        if len(self._jobs) > self._depth:
            self._jobs.popleft().result()

    def finish(self) -> None:
        while self._jobs:
            self._jobs.popleft().result()
