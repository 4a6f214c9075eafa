"""SQLite, for a fleet with one server."""

import os
import sqlite3

from sqlalchemy import URL, Engine, create_engine, event

BEGIN_READING, BEGIN_WRITING = "BEGIN", "BEGIN IMMEDIATE"


def open_engine(path: str, connections: int) -> Engine:
    os.close(os.open(path, os.O_CREAT, 0o600))
    options = {"timeout": 60, "isolation_level": None}
    engine = create_engine(URL.create("sqlite", database=path), connect_args=options, pool_size=connections)
    event.listen(engine, "connect", _configure)
    return engine


def _configure(connection: sqlite3.Connection, _record: object) -> None:
    for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {setting}")
