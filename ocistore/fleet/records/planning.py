"""Making the plan of each stale unit anew. It reads and writes the rows, and `planner.py` decides."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

from sqlalchemy import ColumnElement, Connection, Table, select

from ocistore.fleet.database.tables import grants, members, unit_items, unit_models, units
from ocistore.fleet.records.groups import belongings
from ocistore.fleet.records.offerings import Offerings
from ocistore.fleet.records.planner import Grant, Member, Planner, UnitItem
from ocistore.fleet.records.rows import BATCH, Values, change_each, drop_rows, put_rows

T = TypeVar("T", bound=NamedTuple)


def replan(db: Connection, now: float) -> int:
    """A few hundred units at a time. Returns how many."""
    stale = db.execute(select(units).where(units.c.is_stale).limit(BATCH)).all()
    if not stale:
        return 0
    ids, offerings = [unit.id for unit in stale], Offerings.load(db)
    groups = belongings(db, ids)
    configs = {row.name: row.unit_config for row in db.execute(select(unit_models))}
    is_running = members.c.campaign_id.in_([each.row.id for each in offerings.running])
    memberships = _Rows(db, members, Member, "campaign_id", ids, is_running)
    granted, shown = _Rows(db, grants, Grant, "item_id", ids), _Rows(db, unit_items, UnitItem, "item_id", ids)
    planned, judged = [], []
    for unit in stale:
        planner = Planner(unit, groups[unit.id], offerings, now)
        planner.take_grants(granted.of(unit.id))
        planner.take_part(memberships.of(unit.id))
        planner.decide(configs.get(unit.model))
        if planner.is_new:
            plan = {"plan": planner.plan.dump(), "sequence": planner.sequence, "planned_at": now, "has_news": True}
            planned.append({"row_id": unit.id, **plan})
        memberships.set(unit.id, parts := planner.memberships())
        judged.append({"row_id": unit.id, "health": planner.health(), "is_stale": planner.is_unsettled(parts)})
        granted.set(unit.id, planner.grants(granted.of(unit.id)))
        shown.set(unit.id, planner.items())
    for rows in (memberships, granted, shown):
        rows.save()
    change_each(db, units, planned)
    change_each(db, units, judged)
    return len(stale)


class _Rows(Generic[T]):
    """The rows that some units have in one table, by a second key. Only those that change are written."""

    def __init__(
        self, db: Connection, table: Table, kind: type[T], key: str, unit_ids: list[str], *where: ColumnElement[bool]
    ) -> None:
        self._db, self._table, self._key = db, table, key
        self._found: dict[str, dict[str, T]] = defaultdict(dict)
        self._put: list[Values] = []
        self._dropped: list[Values] = []
        query = select(*table.c["unit_id", key, *kind._fields]).where(table.c.unit_id.in_(unit_ids), *where)
        for unit_id, second, *values in db.execute(query):
            self._found[unit_id][second] = kind._make(values)

    def of(self, unit_id: str) -> Mapping[str, T]:
        return self._found[unit_id]

    def set(self, unit_id: str, rows: Mapping[str, T]) -> None:
        before = self._found[unit_id]
        changed = (key for key, row in rows.items() if row != before.get(key))
        self._put += [{"unit_id": unit_id, self._key: key, **rows[key]._asdict()} for key in changed]
        self._dropped += [{"unit_id": unit_id, self._key: key} for key in before if key not in rows]

    def save(self) -> None:
        drop_rows(self._db, self._table, self._dropped)
        put_rows(self._db, self._table, self._put)
