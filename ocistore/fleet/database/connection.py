"""Transactions. Readers see one moment and wait for nobody; writers take turns, so no rule meets a race."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import outcome
import trio
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError, PendingRollbackError

from ocistore.errors import OcistoreError
from ocistore.fleet.database import postgres, sqlite
from ocistore.fleet.database.migrations import migrate
from ocistore.fleet.directory import is_postgres
from ocistore.fleet.lanes import Lane, Result

T = TypeVar("T")

Work = Callable[[Connection], object]

_READERS, _PER_TRANSACTION = 4, 50
_GATHERING = 0.01
"""Work that can wait starts only at a multiple of this, so that more of it shares a transaction."""


class UnavailableError(OcistoreError):
    """A failure of the database itself, as when its disk is full."""


class Database:
    """The fleet's database. `reading` and `writing` block; `read` and `write` do the same from a task.

    Work for units comes in crowds, and `can_wait` for that of users and of the rules.
    """

    def __init__(self, place: str) -> None:
        """The `place` is a URL of PostgreSQL's, or an SQLite file."""
        self.is_shared = is_postgres(place)
        self._kind = postgres if self.is_shared else sqlite
        self._engine = self._kind.open_engine(place, _READERS + 2)
        self._reads, self._writes = Lane(self._look, _PER_TRANSACTION), Lane(self._commit, _PER_TRANSACTION)
        self._readers, self._bell = trio.CapacityLimiter(_READERS), trio.Event()
        with ExitStack() as undoing:
            undoing.callback(self.close)
            with self.writing() as db:
                migrate(db)
            undoing.pop_all()

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._transaction(self._kind.BEGIN_READING) as db:
            yield db

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with self._transaction(self._kind.BEGIN_WRITING) as db:
            yield db

    async def read(self, work: Callable[[Connection], T], *, can_wait: bool = False) -> T:
        def run() -> T:
            with self.reading() as db:
                return work(db)

        if can_wait:
            return await _in_lane(self._reads, work, can_wait=True)
        return await trio.to_thread.run_sync(run, limiter=self._readers)

    async def write(self, work: Callable[[Connection], T], *, can_wait: bool = False) -> T:
        """Returns once it is durable. Writes that wait together share a commit, and each still fails alone."""
        return await _in_lane(self._writes, work, can_wait=can_wait)

    @property
    def waiting_writes(self) -> int:
        return self._writes.waiting

    def ring(self) -> None:
        """Tell this server that some units are stale, or have news."""
        self._bell.set()

    def ring_all(self, db: Connection) -> None:
        """Tell the other servers so, when this transaction commits."""
        if self.is_shared:
            db.exec_driver_sql(postgres.NOTIFY)

    async def until_rung(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            await self._bell.wait()
        self._bell = trio.Event()

    async def listen(self) -> None:
        """For the other servers' rings, until the connection is lost."""
        await postgres.listen(self._engine, self.ring)

    def _look(self, works: Sequence[Work]) -> list[Result]:
        with self.reading() as db:
            return [outcome.capture(_translated, db, work) for work in works]

    def _commit(self, works: Sequence[Work]) -> list[Result]:
        with self.writing() as db:
            return [outcome.capture(_alone, db, work) for work in works]

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Connection]:
        with _database_errors(), self._engine.begin() as db:
            db.exec_driver_sql(begin)
            yield db


async def _in_lane(lane: Lane[Work], work: Callable[[Connection], T], *, can_wait: bool) -> T:
    if can_wait:
        await trio.sleep(-trio.current_time() % _GATHERING)
    result: T = await lane.run(work, int(can_wait))
    return result


def _translated(db: Connection, work: Callable[[Connection], T]) -> T:
    with _database_errors():
        return work(db)


def _alone(db: Connection, work: Callable[[Connection], T]) -> T:
    with _database_errors():
        db.exec_driver_sql("SAVEPOINT work")
        try:
            return work(db)
        except Exception:
            if not db.invalidated:
                db.exec_driver_sql("ROLLBACK TO work")
            raise
        finally:
            if not db.invalidated:
                db.exec_driver_sql("RELEASE work")


@contextmanager
def _database_errors() -> Iterator[None]:
    """The library's own messages quote a statement's values, among which may be keys."""
    try:
        yield
    except DBAPIError as error:
        raise UnavailableError(f"the database has failed: {str(error.orig).splitlines()[0]}") from None
    except PendingRollbackError:
        raise UnavailableError("the database has failed: its connection is lost") from None
