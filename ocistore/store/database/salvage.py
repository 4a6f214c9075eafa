"""Checking a catalog that its copy cannot vouch for, and building a new one from what can still be read.

That is the case when the copy is missing, or is older: the first release writes the catalog and no copy.
"""

import json
import sqlite3
from contextlib import closing, suppress
from typing import Any, NamedTuple

from ocistore.errors import FormatError
from ocistore.spec.names import ITEM_TYPES
from ocistore.store.clock import Reading
from ocistore.store.database.schema import COLUMNS, STATEMENTS
from ocistore.store.record_codec import decode_record, encode_record
from ocistore.store.records import LOST_RECORD, Hold, Record

Row = tuple[Any, ...]
Tables = dict[str, list[Row]]

_NUMBER = int | float
_TYPES = {
    "items": (int, str, str, str, str, int, _NUMBER, _NUMBER, _NUMBER, int),
    "holds": (int, str),
    "bundles": (bytes, int, str, str),
    "clock": (int, _NUMBER, _NUMBER, str, _NUMBER),
    "notes": (str, str),
    "counters": (str, int),
    "sqlite_sequence": (str, int),
}
_ESSENTIAL = {"items", "holds"}
"""Without these, files that are needed would look like garbage."""


class _ItemRow(NamedTuple):
    """A row of the table `items`."""

    id: int
    name: str
    version: str
    digest: str
    record: str
    removed: int
    installed_at: float
    last_used: float
    idle_since: float
    retired: int


def salvage(found: bytes | None, copy: bytes | None, now: Reading, *, afresh: bool) -> bytes | None:
    """The right bytes for a catalog: those that were found if they are sound, and else a new database.

    It is None if items or holds would be lost, unless `afresh` accepts that.
    """
    (newer, is_consistent), (older, _) = _read(found), _read(copy)
    tables = older | newer
    if not afresh and not tables.keys() >= _ESSENTIAL:
        return None
    tables = _mended({name: tables.get(name, []) for name in COLUMNS}, older, now)
    return found if is_consistent and tables == newer else _build(tables)


def _read(image: bytes | None) -> tuple[Tables, bool]:
    """The tables that can be read to their end, and whether SQLite finds all of the file consistent."""
    tables: Tables = {}
    if not image:
        return tables, False
    is_all_text = True

    def decode(data: bytes) -> str:
        nonlocal is_all_text
        text = data.decode(errors="replace")
        is_all_text &= text.encode() == data
        return text

    with closing(sqlite3.connect(":memory:")) as connection:
        connection.text_factory = decode
        connection.deserialize(image)
        for name, columns in COLUMNS.items():
            with suppress(sqlite3.DatabaseError, UnicodeDecodeError):
                tables[name] = connection.execute(f"SELECT {columns} FROM {name} NOT INDEXED").fetchall()
        try:
            return tables, connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)] and is_all_text
        except (sqlite3.DatabaseError, UnicodeDecodeError):
            return tables, False


def _mended(tables: Tables, older: Tables, now: Reading) -> Tables:
    """Each row as it is, or as the copy has it if it makes no sense. When in doubt, an item is kept."""
    tables = {name: [_typed(row, _TYPES[name]) for row in rows] for name, rows in tables.items()}
    old_items = {row.id: row for row in map(_ItemRow._make, older.get("items", ()))}
    old_notes: dict[str, str] = dict(older.get("notes", ()))
    items = [_item(row, old_items.get(row.id)) for row in map(_ItemRow._make, tables["items"])]
    ids = {row.id for row in items}
    mended: Tables = {
        "items": list(items),
        "holds": [
            (item, kind if kind == Hold.DESIRED else Hold.PINNED) for item, kind in tables["holds"] if item in ids
        ],
        "bundles": [(directory, item, *rest) for directory, item, *rest in tables["bundles"] if item in ids],
        "clock": tables["clock"] or [(0, max((row.idle_since for row in items), default=0), *now)],
        "notes": [(name, text if _is_json(text) else old_notes.get(name, "null")) for name, text in tables["notes"]],
    }
    return tables | mended


def _typed(row: Row, types: tuple[Any, ...]) -> Row:
    blanks = {str: "lost", bytes: b"/lost"}
    return tuple(v if isinstance(v, kind) else blanks.get(kind, 0) for v, kind in zip(row, types, strict=True))


def _item(row: _ItemRow, old: _ItemRow | None) -> _ItemRow:
    """An item's name and content never change, so a difference from the copy in either is damage."""
    record = _record(row.record)
    row = row._replace(installed_at=_date(row.installed_at), last_used=_date(row.last_used))
    if old and old.installed_at == row.installed_at and (known := _record(old.record)):
        is_same = record is not None and record.content() == known.content()
        return row._replace(
            name=old.name, version=old.version, digest=old.digest, record=(row if is_same else old).record
        )
    return row if record else row._replace(record=encode_record(LOST_RECORD))


def _date(seconds: float) -> float:
    """One that a file can have, or else none."""
    return seconds if 0 <= seconds < 2**33 else 0


def _record(text: str) -> Record | None:
    try:
        record = decode_record(text)
        sizes = [layer.size for layer in record.layers]
        words = [word for image in record.images for word in image.platform or ()]
    except (FormatError, ValueError, LookupError, TypeError, AttributeError):
        return None
    is_typed = all(isinstance(size, int) for size in sizes) and all(isinstance(word, str) for word in words)
    return record if is_typed and record.images and record.indexes and record.type in ITEM_TYPES else None


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True


def _build(tables: Tables) -> bytes:
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        for statement in STATEMENTS:
            connection.execute(statement)
        for name in reversed(COLUMNS):  # The highest id that was ever used goes in before the items.
            places = ", ".join("?" * len(_TYPES[name]))
            connection.executemany(f"INSERT OR IGNORE INTO {name} ({COLUMNS[name]}) VALUES ({places})", tables[name])
        return connection.serialize()
