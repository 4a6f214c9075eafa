"""Transactions. Readers see one moment and wait for nobody; writers take turns, so no rule meets a race."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import outcome
import trio
from sqlalchemy import URL, Connection, create_engine, event
from sqlalchemy.exc import DatabaseError

from ocistore.errors import OcistoreError
from ocistore.fleet.database.migrations import migrate

T = TypeVar("T")

_READERS = 4
_WRITES_PER_COMMIT = 200


class UnavailableError(OcistoreError):
    """A failure of the database itself, as when its disk is full."""


class Database:
    """The fleet's database. `reading` and `writing` block; `read` and `write` do the same from a task."""

    def __init__(self, path: str) -> None:
        os.close(os.open(path, os.O_CREAT, 0o600))
        options = {"timeout": 60, "isolation_level": None}
        self._engine = create_engine(URL.create("sqlite", database=path), connect_args=options, pool_size=_READERS + 1)
        event.listen(self._engine, "connect", _configure)
        self._readers, self._turn = trio.CapacityLimiter(_READERS), trio.Lock()
        self._queue: list[_Write] = []
        with self.writing() as db:
            migrate(db)

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._transaction("BEGIN") as db:
            yield db

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with self._transaction("BEGIN IMMEDIATE") as db:
            yield db

    async def read(self, work: Callable[[Connection], T]) -> T:
        def run() -> T:
            with self.reading() as db:
                return work(db)

        return await trio.to_thread.run_sync(run, limiter=self._readers)

    async def write(self, work: Callable[[Connection], T]) -> T:
        """Returns once it is durable. Writes that wait together share a commit, and each still fails alone."""
        self._queue.append(write := _Write(work))
        async with self._turn:
            while write.result is None:
                batch, self._queue = self._queue[:_WRITES_PER_COMMIT], self._queue[_WRITES_PER_COMMIT:]
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(self._commit, batch)
        result: T = write.result.unwrap()
        return result

    def _commit(self, batch: list["_Write"]) -> None:
        try:
            with self.writing() as db:
                results = [outcome.capture(_alone, db, write.work) for write in batch]
        except UnavailableError as error:
            results = [outcome.Error(UnavailableError(str(error))) for _ in batch]
        for write, result in zip(batch, results, strict=True):
            write.result = result

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Connection]:
        with _database_errors(), self._engine.begin() as db:
            db.exec_driver_sql(begin)
            yield db


class _Write:
    """Work that waits for its commit."""

    def __init__(self, work: Callable[[Connection], object]) -> None:
        self.work = work
        self.result: outcome.Outcome[Any] | None = None


def _alone(db: Connection, work: Callable[[Connection], T]) -> T:
    with _database_errors():
        db.exec_driver_sql("SAVEPOINT work")
        try:
            return work(db)
        except Exception:
            db.exec_driver_sql("ROLLBACK TO work")
            raise
        finally:
            db.exec_driver_sql("RELEASE work")


@contextmanager
def _database_errors() -> Iterator[None]:
    """The library's own messages quote a statement's values, among which may be keys."""
    try:
        yield
    except DatabaseError as error:
        raise UnavailableError(f"the database has failed: {error.orig}") from None


def _configure(connection: sqlite3.Connection, _record: object) -> None:
    for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {setting}")
