"""The SQLite connection: transactions, checking the file against its copy, and writing on a disk with no free byte."""

import errno
import os
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from ocistore.errors import IntegrityError, NoSpaceError, OcistoreError, StateError
from ocistore.linux.files import FILE_TIME_STEP, file_state, opened, write_all
from ocistore.progress import Progress
from ocistore.store.clock import Clock
from ocistore.store.database.copy import is_later, load_copy, save_copy
from ocistore.store.database.restore import PATIENCE, restore, writers_turn
from ocistore.store.layout import Layout

T = TypeVar("T")

_JOURNAL_SIZE = 128 << 10
_BALLAST_SIZE = 128 << 10
_MOST_ANSWERS = 64
_PRAGMAS = "journal_mode=PERSIST", "synchronous=FULL", "foreign_keys=ON", "temp_store=MEMORY"
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB
# SQLite calls only ENOSPC "full". A quota shows as one of these, and nothing has been committed then.
_PERHAPS_FULL = sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_CANTOPEN


class Database:
    """A connection to the catalog's file. Threads may share it.

    The file is compared with its copy before it is first read, whenever it has changed, and before each write. If it
    is damaged it is restored; where nothing can be written, in memory.

    Deleting an item is how a full disk gets space back, so writing must work on one. The rollback journal is
    therefore kept, with its blocks allocated. For a write that needs more, and for filesystems that never overwrite
    in place, a ballast file is given up. WAL mode would need a new file even to read.
    """

    def __init__(self, layout: Layout, progress: Progress, clock: Clock) -> None:
        self._layout, self._path, self._progress, self._clock = layout, layout.catalog, progress, clock
        self._lock = threading.RLock()
        self._connection, self._connections = _connect(":memory:"), 0
        self._checked: object = None
        """The state of the file when it was last found right."""
        self._is_writing = False
        self._answers: dict[str, list[Any]] = {}
        self._connected_at = 0.0

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def query(self, sql: str, *parameters: object, **named: object) -> list[Any]:
        with self._lock:
            if self._is_writing:
                return self._connection.execute(sql, named or parameters).fetchall()
            if self._checked != file_state(self._path):
                self.check()
            with suppress(sqlite3.DatabaseError):
                return self._answer(sql, named or parameters)
            self.check()  # Flash can decay with no change to the file's time.
            try:
                return self._connection.execute(sql, named or parameters).fetchall()
            except sqlite3.DatabaseError as error:
                raise self._explained(error) from error

    def revision(self) -> tuple[int, int]:
        """SQLite counts the commits of other connections. Each of ours is made on a new one."""
        with self._lock:
            return self.query("PRAGMA data_version")[0][0], self._connections

    def check(self, *, afresh: bool = False) -> None:
        """Read the file anew, and mend it or its copy. With `afresh`, do so even if that loses items."""
        with self._lock:
            state, found = file_state(self._path), self._reconnect()
            if found is None or found != load_copy(self._layout.catalog_copy):
                with writers_turn(self._layout):  # A writer may be between the catalog and the copy.
                    self._mend(afresh=afresh, for_writing=False)
                    state = file_state(self._path)
            self._checked = state

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` as one durable transaction, or as part of the one under way. It may be run twice."""
        with self._lock:
            if self._is_writing:
                return change()
            self._layout.require_writable()
            with writers_turn(self._layout):
                self._checked = None
                self._mend(afresh=False, for_writing=True)
                try:
                    result = self._transact_with_ballast(change)
                except sqlite3.DatabaseError as error:
                    raise self._explained(error) from error
                self._update_copy(self._progress.note)
                self._checked = file_state(self._path)
                return result

    def size(self) -> int:
        """The bytes of disk that it takes, with its copy and what it has set aside."""
        size: int = self.query("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")[0][0]
        return 2 * size + _JOURNAL_SIZE + _BALLAST_SIZE

    def replenish(self) -> None:
        """Set aside the space for writing on a full disk, as far as there is any."""

        def allocate() -> None:
            for path, size in ((self._layout.journal, _JOURNAL_SIZE), (self._layout.ballast, _BALLAST_SIZE)):
                with suppress(OSError), opened(path, os.O_RDWR | os.O_CREAT) as fd:
                    if os.fstat(fd).st_size < size:
                        os.posix_fallocate(fd, 0, size)

        self.write(allocate)  # Under the write lock, so that nobody is using the journal.

    def _answer(self, sql: str, parameters: tuple[object, ...] | dict[str, object]) -> list[Any]:
        """A question is put only once to a file that does not change, so that a daemon's polls write nothing.

        As root, SQLite changes the journal's owner at each query, and the filesystem takes that to the flash.
        """
        if (rows := self._answers.get(key := repr((sql, parameters)))) is None:
            is_settled = time.monotonic() > self._connected_at + FILE_TIME_STEP  # Any commit now changes its time.
            rows = self._connection.execute(sql, parameters).fetchall()
            if is_settled and len(self._answers) < _MOST_ANSWERS:
                self._answers[key] = rows
        return list(rows)

    def _transact_with_ballast(self, change: Callable[[], T]) -> T:
        try:
            return self._transact(change)
        except sqlite3.DatabaseError as error:
            if _code(error) not in _PERHAPS_FULL:
                raise
        with suppress(FileNotFoundError):
            os.unlink(self._layout.ballast)
        return self._transact(change)

    def _transact(self, change: Callable[[], T]) -> T:
        self._connection.execute("BEGIN IMMEDIATE")
        try:
            self._is_writing = True
            result = change()
            self._connection.execute("COMMIT")
        except BaseException:
            self._connection.rollback()
            raise
        finally:
            self._is_writing = False
        return result

    def _mend(self, *, afresh: bool, for_writing: bool) -> None:
        """Leave the connection on the right catalog. Call it in the writers' turn."""
        found, copy = self._reconnect(), load_copy(self._layout.catalog_copy)
        if found and found == copy:
            return
        right = copy
        if copy is None or (found and is_later(found, copy)):
            from ocistore.store.database.salvage import salvage

            right = salvage(found, copy, self._clock(), afresh=afresh)
        if right is None:
            remedy = "`import`, `apply` or `verify --repair` starts a new one, without the items that it has lost"
            raise IntegrityError(f"{self._path} is missing or damaged, and has no intact copy; {remedy}")
        if right == found:
            self._update_copy(self._progress.detail)
            return
        self._connection.close()
        try:
            self._layout.require_writable()
            restore(self._layout, right, self._progress, from_copy=copy is not None)
        except (OSError, OcistoreError) as error:
            if for_writing:
                raise
            self._progress.note(f"{self._path} is damaged, and cannot be restored now ({error}); reading its copy")
            self._connection = _connect(":memory:")
            self._connection.deserialize(right)
        else:
            self._reconnect()
            self._update_copy(self._progress.note)

    def _update_copy(self, report: Callable[[str], None]) -> None:
        """The catalog stands whatever happens here, and the next process to open it tries again."""
        try:
            if image := self._reconnect():  # SQLite's cache may have freed pages that it has never written.
                save_copy(self._layout.catalog_copy, image)
        except (OSError, OcistoreError) as error:
            report(f"the catalog's copy cannot be brought up to date now ({error})")

    def _reconnect(self) -> bytes | None:
        """Open the file anew, so that nothing comes from SQLite's cache. Returns its bytes, if it is a database."""
        self._connection.close()
        self._connections += 1
        self._answers, self._connected_at = {}, time.monotonic()
        try:
            if not os.path.getsize(self._path):
                return None
            self._connection = _connect(self._path)
            return self._image()
        except (FileNotFoundError, UnicodeDecodeError):  # SQLite's message may quote a damaged schema.
            return None
        except OSError as error:
            if error.errno in (errno.EACCES, errno.ENOMEM):
                raise
            return None
        except sqlite3.DatabaseError as error:
            is_no_damage = _code(error) & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN)
            if is_no_damage and not self._layout.is_read_only():  # There, a journal cannot be rolled back.
                raise self._explained(error) from error
            return None

    def _image(self) -> bytes:
        """The file's bytes, through SQLite: closing a descriptor of our own would drop this process's locks on it."""
        self._connection.execute("BEGIN")
        try:
            self._connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
            return self._connection.serialize()
        finally:
            self._connection.rollback()

    def _explained(self, error: sqlite3.DatabaseError) -> OcistoreError:
        code = _code(error) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            return StateError(f"another process has kept {self._path} locked; try again")
        if code in _DAMAGE:
            return IntegrityError(f"{self._path} is damaged ({error}); the next command restores it")
        if code == sqlite3.SQLITE_FULL or (code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN) and self._is_full()):
            return NoSpaceError(f"no space to write {self._path}; free some with `ocistore gc` or `rm`")
        return OcistoreError(f"{self._path}: {error}")

    def _is_full(self) -> bool:
        """SQLite does not pass on why a write failed, so we try one ourselves."""
        try:
            with opened(self._layout.journal, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
                write_all(fd, bytes(4096))
        except OSError as error:
            return error.errno in (errno.ENOSPC, errno.EDQUOT)
        return False


def _connect(path: str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=PATIENCE, isolation_level=None, check_same_thread=False)
    try:
        connection.executescript("; ".join(f"PRAGMA {pragma}" for pragma in _PRAGMAS))
    except BaseException:
        connection.close()
        raise
    return connection


def _code(error: sqlite3.DatabaseError) -> int:
    return getattr(error, "sqlite_errorcode", 0)
