"""Running the small jobs of many tasks in batches, in one thread. Going to a thread for each would take longer."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import Any, Generic, TypeVar

import outcome
import trio

Job = TypeVar("Job")
Result = outcome.Outcome[Any]


class Lane(Generic[Job]):
    """A queue of jobs. One batch runs at a time, and takes what has gathered meanwhile."""

    def __init__(self, run_batch: Callable[[Sequence[Job]], list[Result]], most: int) -> None:
        self._run_batch, self._most, self._is_running = run_batch, most, False
        self._queues = defaultdict[int, dict[_Entry, Job]](dict)

    @property
    def waiting(self) -> int:
        return sum(map(len, self._queues.values()))

    async def run(self, job: Job, rank: int) -> Any:
        """Those of a lower rank go first. Cancelling drops a job that has not begun, and waits for one that has."""
        self._queues[rank][entry := _Entry(rank)] = job
        if not self._is_running:
            self._start_next()
        try:
            await entry.is_done.wait()
        except trio.Cancelled:
            if self._queues[rank].pop(entry, None) is None:
                with trio.CancelScope(shield=True):
                    await entry.is_done.wait()
            raise
        return entry.result.unwrap()

    def _start_next(self) -> None:
        entries = list(islice(chain.from_iterable(self._queues[rank] for rank in sorted(self._queues)), self._most))
        jobs, token = [self._queues[each.rank].pop(each) for each in entries], trio.lowlevel.current_trio_token()
        self._is_running = bool(jobs)
        if jobs:
            trio.lowlevel.start_thread_soon(
                lambda: self._run_batch(jobs), lambda results: token.run_sync_soon(self._finish, entries, results)
            )

    def _finish(self, entries: list["_Entry"], results: Any) -> None:
        for number, entry in enumerate(entries):
            entry.result = outcome.Error(results.error) if isinstance(results, outcome.Error) else results.value[number]
            entry.is_done.set()
        self._start_next()


class _Entry:
    """A job's place in its lane."""

    result: Result

    def __init__(self, rank: int) -> None:
        self.rank, self.is_done = rank, trio.Event()
