"""What many queries have in common."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import sqlalchemy
from sqlalchemy import Column, Connection, Delete, Table, Update, bindparam, delete, insert, select, update

from ocistore.errors import NotFoundError, StateError, quoted
from ocistore.fleet import limits

T = TypeVar("T")
Row = sqlalchemy.Row[*tuple[Any, ...]]
Values = Mapping[str, object]

BATCH = 500


def find(db: Connection, column: Column[Any], key: str, what: str) -> Row:
    """The row that has this id, or else this value in a column of names."""
    table = column.table
    for each in dict.fromkeys((table.c.id, column)):
        if row := db.execute(select(table).where(each == key)).first():
            return row
    raise NotFoundError(f"there is no {what} {quoted(key, 80)}")


def find_ids(db: Connection, column: Column[Any], keys: Sequence[str], what: str) -> list[str]:
    """As `find` does for each, in their order and with none twice."""
    found: dict[str, str] = {}
    for part in batched(keys):
        for each in (column, column.table.c.id):
            found |= {row[0]: row[1] for row in db.execute(select(each, column.table.c.id).where(each.in_(part)))}
    if missing := [key for key in keys if key not in found]:
        raise NotFoundError(f"there is no {what} {quoted(missing[0], 80)}")
    return list(dict.fromkeys(found[key] for key in keys))


def add(db: Connection, table: Table, **values: object) -> Row:
    return db.execute(insert(table).returning(table), values).one()


def add_named(db: Connection, column: Column[Any], what: str, **values: object) -> Row:
    if db.scalar(select(column).where(column == values[column.name])) is not None:
        raise StateError(f"there is a {what} {quoted(str(values[column.name]))} already")
    return add(db, column.table, **values)


def change(db: Connection, table: Table, row_id: str, **values: object) -> None:
    db.execute(_update_of(table), {"row_id": row_id, **values})


def change_each(db: Connection, table: Table, rows: Sequence[Values]) -> None:
    """Each has its `row_id`, and values for the same columns."""
    if rows:
        db.execute(_update_of(table), rows)


@cache
def _update_of(table: Table) -> Update:
    """Building a statement takes longer than running it."""
    return update(table).where(table.c.id == bindparam("row_id"))


def drop_rows(db: Connection, table: Table, rows: Sequence[Values]) -> None:
    """Those with the same primary keys as these."""
    if rows:
        db.execute(_deletion_of(table), [{key.name: row[key.name] for key in table.primary_key} for row in rows])


@cache
def _deletion_of(table: Table) -> Delete:
    return delete(table).where(*(key == bindparam(key.name) for key in table.primary_key))


def put_rows(db: Connection, table: Table, rows: Sequence[Values]) -> None:
    """In place of any with the same primary keys. No other row may refer to those."""
    drop_rows(db, table, rows)
    if rows:
        db.execute(insert(table), rows)


def batched(values: Iterable[T]) -> Iterator[list[T]]:
    """In lists that fit into one statement."""
    rest = iter(values)
    while part := list(islice(rest, BATCH)):
        yield part


def cut(text: str, length: int = limits.TEXT_LENGTH) -> str:
    """Untrusted text, as a database takes it."""
    return text[:length].replace("\0", "\ufffd").encode(errors="replace").decode()
