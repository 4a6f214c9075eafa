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
    """A thread that does jobs in order. Leaving its block waits for them."""

    def __init__(self, capacity: int) -> None:
        """`capacity` is how many bytes the jobs that are waiting may hold."""
        self._capacity, self._held = capacity, 0
        self._thread = ThreadPoolExecutor(1, "worker")
        self._jobs: deque[tuple[Future[None], int]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        try:
            if failure is None:
                self.finish()
        finally:
            self.close()

    def close(self) -> None:
        """End it, and drop the jobs that are waiting."""
        self._thread.shutdown(cancel_futures=True)

    def submit(self, job: Callable[[], None], size: int) -> None:
        """An earlier job's error comes out here, or in `finish`."""
        self._jobs.append((self._thread.submit(job), size))
        self._held += size
        while self._jobs and (self._held > self._capacity or self._jobs[0][0].done()):
            self._await_oldest()

    def finish(self) -> None:
        while self._jobs:
            self._await_oldest()

    def _await_oldest(self) -> None:
        job, size = self._jobs.popleft()
        self._held -= size
        job.result()
