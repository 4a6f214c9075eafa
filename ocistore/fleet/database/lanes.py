"""Running the work of many tasks in one transaction, in a thread."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import outcome
import trio
from sqlalchemy import Connection

T = TypeVar("T")
Work = Callable[[Connection], Any]
Result = outcome.Outcome[Any]

_PER_TRANSACTION = 50


class Lane:
    """A queue of work. One transaction runs at a time, and takes all that has gathered meanwhile."""

    def __init__(self, transact: Callable[[Sequence[Work]], list[Result]]) -> None:
        self._transact, self._is_running = transact, False
        self._queues: tuple[deque[_Entry], deque[_Entry]] = deque(), deque()

    async def run(self, work: Callable[[Connection], T], *, can_wait: bool) -> T:
        """Work that `can_wait` lets all other work go first. It is done even if its task is cancelled."""
        self._queues[can_wait].append(entry := _Entry(work))
        if not self._is_running:
            self._start_next()
        await entry.is_done.wait()
        result: T = entry.result.unwrap()
        return result

    async def drain(self) -> None:
        """Drop what has not begun, and wait for the rest."""
        for queue in self._queues:
            queue.clear()
        while self._is_running:
            await trio.sleep(0.01)

    def _start_next(self) -> None:
        batch, token = list[_Entry](), trio.lowlevel.current_trio_token()
        for queue in self._queues:
            while queue and len(batch) < _PER_TRANSACTION:
                batch.append(queue.popleft())
        self._is_running = bool(batch)
        if batch:
            trio.lowlevel.start_thread_soon(
                lambda: self._transact([entry.work for entry in batch]),
                lambda results: token.run_sync_soon(self._finish, batch, results),
            )

    def _finish(self, batch: list["_Entry"], results: Any) -> None:
        for number, entry in enumerate(batch):
            entry.result = outcome.Error(results.error) if isinstance(results, outcome.Error) else results.value[number]
            entry.is_done.set()
        self._start_next()


class _Entry:
    """Work that waits for its transaction."""

    result: Result

    def __init__(self, work: Work) -> None:
        self.work, self.is_done = work, trio.Event()
