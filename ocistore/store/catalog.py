"""The catalog. An item exists once its row is committed, and not before."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ocistore.progress import Progress
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.store.clock import Clock, Reading, elapsed, has_jumped
from ocistore.store.database.connection import Database
from ocistore.store.layout import Layout
from ocistore.store.record_codec import decode_record, encode_record
from ocistore.store.records import NO_CHANGES, Bundle, Changes, Hold, Item, Record, WriteConflict

T = TypeVar("T")

USAGE = "usage"
"""A counter of the bytes of disk that the stored files take."""
REPAIRS = "repairs"
"""A counter that tells the mount daemon when the kernel may have cached damaged bytes."""
LINGERING = "lingering"
"""A counter of the files that stay only for running containers, since their objects have been moved."""
AWAITED = "awaited downloads"
"""A note of the downloads that an update under way needs."""
SNAPSHOTS = "held by containerd"
"""A note of the items that each directory of snapshots needs, by their ids. So it stays with replaced content."""

_REVIVE = "retired = 0, last_used = :date, idle_since = :now"
_AMONG = "id IN (SELECT value FROM json_each(?1))"


class Catalog:
    """The items of a store, their holds, and the notes and counters that change with them. Threads may share it."""

    def __init__(self, layout: Layout, progress: Progress, clock: Clock) -> None:
        self._database, self._path, self._clock = Database(layout, progress, clock), layout.catalog, clock
        self.root = layout.root

    def check(self, *, afresh: bool = False) -> None:
        """Read the file anew, and restore it if it is damaged.

        If its copy is lost too, that is an error: in an empty catalog's eyes all stored files are garbage. With
        `afresh` a new one is started then, with what can still be read.
        """
        self._database.check(afresh=afresh)

    def close(self) -> None:
        self._database.close()

    def atomically(self, change: Callable[[], T]) -> T:
        """Run `change` as one durable transaction, or as part of the one under way. It may be run twice."""
        return self._database.write(change)

    def disk_bytes(self) -> int:
        return self._database.size()

    def replenish(self) -> None:
        """Set aside the space that writing on a full disk takes, as far as there is any."""
        self._database.replenish()

    def revision(self) -> tuple[int, int]:
        """A value that differs after every change, whoever made it."""
        return self._database.revision()

    def last_written(self) -> int:
        """The time of the file. Unlike a query, this never waits for a writer."""
        try:
            return os.stat(self._path).st_mtime_ns
        except OSError:  # The next query restores it.
            return 0

    def items(self) -> list[Item]:
        return self._select("NOT removed")

    def size(self) -> int:
        return int(self._database.query("SELECT count(*) FROM items WHERE NOT removed")[0][0])

    def everything(self) -> list[Item]:
        """Removed items too."""
        return self._select("1")

    def removed(self) -> list[Item]:
        return self._select("removed")

    def by_id(self, item_id: int) -> Item | None:
        return next(iter(self._select("id = ?", item_id)), None)

    def by_name(self, name: ItemName) -> Item | None:
        return next(iter(self._select("name = ? AND version = ? AND NOT removed", *name)), None)

    def by_digests(self, digests: Iterable[Digest]) -> list[Item]:
        return self._select("digest IN (SELECT value FROM json_each(?)) AND NOT removed", json.dumps(list(digests)))

    def mentioning(self, digest: Digest) -> list[Item]:
        """The items that have the digest anywhere in their record, removed ones too."""
        return self._select("instr(record, ?)", digest)

    def by_content(self, content_digest: Digest) -> list[Item]:
        named = (item for item in self.mentioning(content_digest) if not item.removed)
        return [item for item in named if any(image.content_digest == content_digest for image in item.record.images)]

    def versions(self, name: str) -> list[Item]:
        return self._select("name = ? AND NOT removed", name)

    def written_as(self, text: str) -> list[Item]:
        """The items whose `NAME:VERSION` is this text."""
        splits = (ItemName(text[:at], text[at + 1 :]) for at, letter in enumerate(text[:1024]) if letter == ":")
        return list(filter(None, map(self.by_name, splits))) if text.isprintable() else []

    def commit(self, records: Mapping[ItemName, Record], changes: Changes = NO_CHANGES) -> list[Item]:
        """Give each record its name, and make the other changes: all of that, or none. Returns the items."""

        def change() -> list[Item]:
            if any(self.note(name) != value for name, value in changes.expected.items()):
                raise WriteConflict
            items = [self._add(name, record) for name, record in records.items()]
            if changes.desired is not None:
                desired = set(self._ids(changes.desired))
                held = {item_id for item_id, holds in self.holds().items() if Hold.DESIRED in holds}
                self.unhold(list(held - desired), Hold.DESIRED)
                self.hold(list(desired - held), Hold.DESIRED)
            self.retire(self._ids(changes.retire))
            for item in filter(None, map(self.by_name, changes.origins)):
                if item.record.origins is None:
                    self._set_record(item.id, item.record._replace(origins=changes.origins[item.name]))
            for name, value in changes.notes.items():
                if (text := json.dumps(value)) != self._note_text(name):
                    self._change("REPLACE INTO notes VALUES (?, ?)", name, text)
            return items

        return self.atomically(change)

    def use(self, item_ids: list[int]) -> None:
        self._stamp("last_used = :date, idle_since = :now", item_ids)

    def retire(self, item_ids: list[int]) -> None:
        self._stamp("retired = 1, idle_since = iif(retired, idle_since, :now)", item_ids)

    def hold(self, item_ids: list[int], kind: Hold) -> None:
        def change() -> None:
            self._change(
                f"INSERT OR IGNORE INTO holds SELECT id, ?2 FROM items WHERE {_AMONG} AND NOT removed",
                json.dumps(item_ids),
                kind,
            )
            self._change(f"UPDATE items SET retired = 0 WHERE {_AMONG}", json.dumps(item_ids))

        self.atomically(change)

    def unhold(self, item_ids: list[int], kind: Hold) -> None:
        """An item that was retired while it was held starts its TTL now."""

        def change() -> None:
            holds = self.holds()
            held = [item_id for item_id in item_ids if kind in holds.get(item_id, ())]
            self._change(
                "DELETE FROM holds WHERE kind = ?2 AND item IN (SELECT value FROM json_each(?1))",
                json.dumps(held),
                kind,
            )
            self._stamp("idle_since = iif(retired, :now, idle_since)", held)

        self.atomically(change)

    def holds(self) -> dict[int, list[Hold]]:
        """The holds that outlast a process, by item."""
        found: dict[int, list[Hold]] = {}
        for item_id, kind in self._database.query("SELECT item, kind FROM holds"):
            found.setdefault(item_id, []).append(Hold(kind))
        return found

    def bundles(self) -> list[Bundle]:
        rows = self._database.query("SELECT directory, item, source, instance FROM bundles")
        return [Bundle(os.fsdecode(directory), *rest) for directory, *rest in rows]

    def add_bundle(self, bundle: Bundle) -> None:
        def change() -> None:
            self._change("REPLACE INTO bundles VALUES (?, ?, ?, ?)", os.fsencode(bundle.directory), *bundle[1:])
            self._stamp(_REVIVE, [bundle.item_id])

        self.atomically(change)

    def drop_bundle(self, bundle: Bundle) -> None:
        """Forget a bundle. Its item counts as used until now: the kernel does not tell us of its reads."""

        def change() -> None:
            self._change("DELETE FROM bundles WHERE source = ?", bundle.source)
            self.use([bundle.item_id])

        self.atomically(change)

    def now(self) -> float:
        """The store's own time, in seconds."""
        own, then = self._saved_clock()
        return own + elapsed(then, self._clock())

    def save_clock(self) -> float:
        """Record the store's own time beside the machine's, and return it."""

        def change() -> float:
            (own, then), reading = self._saved_clock(), self._clock()
            own += elapsed(then, reading)
            self._change("UPDATE clock SET own = ?, date = ?, boot = ?, uptime = ?", own, *reading)
            return own

        return self.atomically(change)

    def clock_has_jumped(self) -> bool:
        return has_jumped(self._saved_clock()[1], self._clock())

    def remove(self, item_id: int) -> None:
        self._change("UPDATE items SET removed = 1 WHERE id = ?", item_id)

    def forget(self, item_ids: list[int]) -> None:
        self._change(f"DELETE FROM items WHERE {_AMONG}", json.dumps(item_ids))

    def note(self, name: str) -> Any:
        """A JSON value that changes in one transaction with the items; None if there is none."""
        return json.loads(self._note_text(name))

    def drop_note(self, name: str, value: object) -> None:
        """Unless it has been given another value meanwhile."""
        self._change("DELETE FROM notes WHERE name = ? AND value = ?", name, json.dumps(value))

    def notes(self, *names: str) -> dict[str, Any]:
        """Several notes, as they stood at one moment."""
        sql = "SELECT name, value FROM notes WHERE name IN (SELECT value FROM json_each(?))"
        found = {name: json.loads(text) for name, text in self._database.query(sql, json.dumps(names))}
        return dict.fromkeys(names) | found

    def counter(self, name: str) -> int:
        return sum(value for (value,) in self._database.query("SELECT value FROM counters WHERE name = ?", name))

    def count(self, name: str, change: int) -> None:
        self._change(
            "INSERT INTO counters VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = value + ?2", name, change
        )

    def _saved_clock(self) -> tuple[float, Reading]:
        own, *reading = self._database.query("SELECT own, date, boot, uptime FROM clock")[0]
        return own, Reading(*reading)

    def _add(self, name: ItemName, record: Record) -> Item:
        """What had the name before becomes a removed item and hands on its holds, unless it has the same content."""
        old = self.by_name(name)
        if old:
            record = record.merged_with(old.record)
            if record.content() == old.record.content():
                self._set_record(old.id, record)
                self._stamp(_REVIVE, [old.id])
                return self._named(name)
            self.remove(old.id)
        date, now = self._clock().date, self.save_clock()
        self._change(
            "INSERT INTO items (name, version, digest, record, installed_at, last_used, idle_since) "
            "VALUES (?, ?, ?, ?, ?, ?, ?)",
            *(*name, record.digest, encode_record(record), date, date, now),
        )
        item = self._named(name)
        if old:
            self._change("UPDATE holds SET item = ? WHERE item = ?", item.id, old.id)
        return item

    def _set_record(self, item_id: int, record: Record) -> None:
        self._change("UPDATE items SET record = ? WHERE id = ?", encode_record(record), item_id)

    def _ids(self, names: Iterable[ItemName]) -> list[int]:
        sql = "SELECT id FROM items WHERE name = ? AND version = ? AND NOT removed"
        return [item_id for name in names for (item_id,) in self._database.query(sql, *name)]

    def _note_text(self, name: str) -> str:
        rows = self._database.query("SELECT value FROM notes WHERE name = ?", name)
        return str(rows[0][0]) if rows else "null"

    def _stamp(self, assignments: str, item_ids: list[int]) -> None:
        """Update items. `assignments` may use :now, the store's own time, and :date, the machine's."""

        def change() -> None:
            values = {"ids": json.dumps(item_ids), "now": self.save_clock(), "date": self._clock().date}
            sql = f"UPDATE items SET {assignments} WHERE id IN (SELECT value FROM json_each(:ids))"
            self._database.query(sql, **values)

        if item_ids:
            self.atomically(change)

    def _named(self, name: ItemName) -> Item:
        item = self.by_name(name)
        assert item is not None
        return item

    def _change(self, sql: str, *parameters: object) -> None:
        self.atomically(lambda: self._database.query(sql, *parameters))

    def _select(self, condition: str, *parameters: object) -> list[Item]:
        columns = "id, name, version, record, removed, retired, installed_at, last_used, idle_since"
        rows = self._database.query(f"SELECT {columns} FROM items WHERE {condition} ORDER BY name, id", *parameters)
        return [
            Item(item_id, ItemName(name, version), decode_record(record), bool(removed), bool(retired), *times)
            for item_id, name, version, record, removed, retired, *times in rows
        ]
