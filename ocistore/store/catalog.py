"""The catalog. An item exists once its row is committed, and not before."""

import json
import os
import time

from ocistore.errors import IntegrityError, NotFoundError, UsageError, shown
from ocistore.linux.files import opened
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.store.database import Database
from ocistore.store.items import Item, Record

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS items (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        name TEXT NOT NULL,
        version TEXT NOT NULL,
        digest TEXT NOT NULL,
        record TEXT NOT NULL,
        removed INTEGER NOT NULL DEFAULT 0,
        installed_at REAL NOT NULL,
        last_used REAL NOT NULL
    )""",
    "CREATE UNIQUE INDEX IF NOT EXISTS names ON items (name, version) WHERE NOT removed",
    "CREATE TABLE IF NOT EXISTS counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID",
)


class Catalog:
    def __init__(self, path: str) -> None:
        if not os.path.isfile(path) or not os.path.getsize(path):
            # Starting afresh would make everything in the store look like garbage.
            raise IntegrityError(f"{path} is missing or empty; restore it, or import into a new store")
        self.database = Database(path)

    @staticmethod
    def create(path: str) -> None:
        with opened(path, os.O_WRONLY | os.O_CREAT):
            pass
        database = Database(path)
        try:
            database.write(lambda: [database.query(statement) for statement in _SCHEMA])
            database.replenish()
        finally:
            database.close()

    def revision(self) -> int:
        """Changes whenever another connection commits."""
        return int(self.database.query("PRAGMA data_version")[0][0])

    def items(self) -> list[Item]:
        return self._select("NOT removed")

    def everything(self) -> list[Item]:
        """Removed items too."""
        return self._select("1")

    def removed(self) -> list[Item]:
        return self._select("removed")

    def by_id(self, item_id: int) -> Item | None:
        return next(iter(self._select("id = ?", item_id)), None)

    def by_name(self, name: ItemName) -> Item | None:
        return next(iter(self._select("name = ? AND version = ? AND NOT removed", *name)), None)

    def by_digest(self, digest: Digest) -> list[Item]:
        return self._select("digest = ? AND NOT removed", digest)

    def versions(self, name: str) -> list[Item]:
        return self._select("name = ? AND NOT removed", name)

    def find(self, text: str) -> Item:
        """The item that a user means by `NAME:VERSION`, or by a `NAME` that has one version."""
        found = []
        if text.isprintable():
            found = self._select("name || ':' || version = ? AND NOT removed", text) or self.versions(text)
        if len(found) > 1:
            raise UsageError(f"{shown(text)} could be {', '.join(str(item.name) for item in found)}; name one")
        if not found:
            raise NotFoundError(f"there is no item {shown(text)}; `ocistore ls` lists them")
        return found[0]

    def add(self, name: ItemName, record: Record) -> Item:
        """Give the name to `record`. What had the name before becomes a removed item. Call it inside a write."""
        now, old = time.time(), self.by_name(name)
        if old and old.record == record:
            self.use(old.id)
        else:
            if old:
                self.remove(old.id)
            self.database.query(
                "INSERT INTO items (name, version, digest, record, installed_at, last_used) VALUES (?, ?, ?, ?, ?, ?)",
                *(*name, record.digest, record.encode(), now, now),
            )
        item = self.by_name(name)
        assert item is not None
        return item

    def use(self, item_id: int) -> None:
        self._change("UPDATE items SET last_used = ? WHERE id = ?", time.time(), item_id)

    def remove(self, item_id: int) -> None:
        self._change("UPDATE items SET removed = 1 WHERE id = ?", item_id)

    def forget(self, item_ids: list[int]) -> None:
        self._change("DELETE FROM items WHERE id IN (SELECT value FROM json_each(?))", json.dumps(item_ids))

    def counter(self, name: str) -> int:
        return sum(value for (value,) in self.database.query("SELECT value FROM counters WHERE name = ?", name))

    def count(self, name: str, change: int) -> None:
        self._change(
            "INSERT INTO counters VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = value + ?2", name, change
        )

    def _change(self, sql: str, *parameters: object) -> None:
        self.database.write(lambda: self.database.query(sql, *parameters))

    def _select(self, condition: str, *parameters: object) -> list[Item]:
        columns = "id, name, version, record, removed, installed_at, last_used"
        rows = self.database.query(f"SELECT {columns} FROM items WHERE {condition} ORDER BY name, id", *parameters)
        return [
            Item(item_id, ItemName(name, version), Record.decode(record), bool(removed), *times)
            for item_id, name, version, record, removed, *times in rows
        ]
