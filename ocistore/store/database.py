"""The SQLite connection: transactions, errors, and writing on a disk that has no free byte."""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from ocistore.errors import IntegrityError, NoSpaceError, OcistoreError, StateError
from ocistore.linux.files import opened

T = TypeVar("T")

_JOURNAL_SIZE = 128 << 10
_BALLAST_SIZE = 128 << 10
_BUSY_SECONDS = 120


class Database:
    """A connection to the catalog's file. Threads may share it.

    Deleting an item is how a full disk gets space back, so writing must work on one. The rollback journal is
    therefore kept, with its blocks allocated. For a write that needs more, and for filesystems that never overwrite
    in place, a ballast file is given up. WAL mode would need a new file even to read.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.RLock()
        with self._errors():
            self._connection = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            self._connection.executescript(
                "PRAGMA journal_mode=PERSIST; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON; PRAGMA temp_store=MEMORY"
            )

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def query(self, sql: str, *parameters: object, **named: object) -> list[Any]:
        with self._lock, self._errors():
            return self._connection.execute(sql, named or parameters).fetchall()

    def revision(self) -> tuple[int, int]:
        """SQLite counts the commits of other connections apart from the changes of this one."""
        with self._lock:
            return self.query("PRAGMA data_version")[0][0], self._connection.total_changes

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` as one durable transaction, or as part of the one under way. It may be run twice."""
        with self._lock:
            if self._connection.in_transaction:
                return change()
            try:
                return self._transact(change)
            except NoSpaceError:
                with suppress(FileNotFoundError):
                    os.unlink(f"{self._path}-ballast")
                return self._transact(change)

    def size(self) -> int:
        """The bytes of disk that it takes, with what it has set aside."""
        return os.path.getsize(self._path) + _JOURNAL_SIZE + _BALLAST_SIZE

    def replenish(self) -> None:
        """Set aside the space for writing on a full disk, as far as there is any."""

        def allocate() -> None:
            for suffix, size in (("journal", _JOURNAL_SIZE), ("ballast", _BALLAST_SIZE)):
                with suppress(OSError), opened(f"{self._path}-{suffix}", os.O_RDWR | os.O_CREAT) as fd:
                    if os.fstat(fd).st_size < size:
                        os.posix_fallocate(fd, 0, size)

        self.write(allocate)  # Under the write lock, so that nobody is using the journal.

    def _transact(self, change: Callable[[], T]) -> T:
        self.query("BEGIN IMMEDIATE")
        try:
            result = change()
            self.query("COMMIT")
        except BaseException:
            if self._connection.in_transaction:
                self.query("ROLLBACK")
            raise
        return result

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_FULL:
                raise NoSpaceError(f"no space to write {self._path}; free some with `ocistore gc` or `rm`") from error
            if code == sqlite3.SQLITE_BUSY:
                raise StateError(f"another process has kept {self._path} locked; try again") from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise IntegrityError(f"{self._path} is damaged ({error}); import into a new store") from error
            raise OcistoreError(f"{self._path}: {error}") from error
