"""SQLite, for a fleet with one server."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from sqlalchemy import URL, Engine, create_engine, event

BEGIN_READING, BEGIN_WRITING = "BEGIN", "BEGIN IMMEDIATE"


def open_engine(path: str, connections: int) -> Engine:
    os.close(os.open(path, os.O_CREAT, 0o600))
    options = {"timeout": 60, "isolation_level": None}
    engine = create_engine(URL.create("sqlite", database=path), connect_args=options, pool_size=connections)
    event.listen(engine, "connect", _configure)
    return engine


def is_damaged(path: str) -> bool:
    try:
        with closing(sqlite3.connect(f"{Path(path).as_uri()}?mode=rw", timeout=60, uri=True)) as connection:
            return bool(connection.execute("PRAGMA quick_check").fetchone()[0] != "ok")
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _configure(connection: sqlite3.Connection, _record: object) -> None:
    for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {setting}")
