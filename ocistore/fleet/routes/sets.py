"""Unit sets."""

from functools import partial

from sqlalchemy import Connection, delete, func, select

from ocistore.errors import StateError
from ocistore.fleet.database.migrations import ALL
from ocistore.fleet.database.tables import campaigns, set_units, unit_sets, units
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.groups import is_in_sets
from ocistore.fleet.records.rows import Row, add_named, change, drop_rows, find, find_ids, put_rows
from ocistore.fleet.records.units import mark_each_stale, mark_stale
from ocistore.fleet.routes.forms import Form, Json, Name, Paging, each, listed, page
from ocistore.fleet.routes.units import SomeUnits, UnitQuery, list_units
from ocistore.fleet.rules.states import RUNNING, WAITING
from ocistore.fleet.web.routing import Call, Routes

routes = Routes()


class NewSet(Form):
    """A unit set to add."""

    title: Name
    is_validation_set: bool = False


class SetChange(Form):
    """Whether a set is one for validation."""

    is_validation_set: bool


@routes.add("GET", "unit-sets/", Right.VIEW)
def list_sets(call: Call, query: Paging) -> Json:
    """List the unit sets."""
    return page(
        call.db, select(unit_sets).order_by(unit_sets.c.title), query, each(partial(_show, call.db)), unit_sets.c.title
    )


@routes.add("POST", "unit-sets/", Right.OPERATE)
def add_set(call: Call, body: NewSet) -> Json:
    """Add a unit set. Those of a validation set get each version before it is approved."""
    row = add_named(call.db, unit_sets.c.title, "unit set", **body.model_dump())
    call.record("added a validation set" if row.is_validation_set else "added a unit set", row.title)
    return _show(call.db, row)


@routes.add("GET", "unit-sets/{unit_set}/", Right.VIEW)
def get_set(call: Call, unit_set: str) -> Json:
    """Show a unit set."""
    return _show(call.db, _find(call, unit_set))


@routes.add("PATCH", "unit-sets/{unit_set}/", Right.OPERATE)
def change_set(call: Call, unit_set: str, body: SetChange) -> Json:
    """Make a set one for validation, or an ordinary one."""
    row = _find(call, unit_set)
    change(call.db, unit_sets, row.id, is_validation_set=body.is_validation_set)
    mark_stale(call.db, is_in_sets(call.db, [row.id]))
    call.record("began validating on a set" if body.is_validation_set else "ended validating on a set", row.title)
    return get_set(call, row.id)


@routes.add("DELETE", "unit-sets/{unit_set}/", Right.OPERATE)
def delete_set(call: Call, unit_set: str) -> None:
    """Delete a unit set. Its units lose the services that subjects have given them through it."""
    row = _other_than_all(call, unit_set)
    for campaign in call.db.execute(select(campaigns).where(campaigns.c.state.in_((*WAITING, *RUNNING)))):
        if row.id in campaign.set_ids:
            raise StateError(f"the campaign {campaign.title} has this set; stop it first")
    mark_stale(call.db, is_in_sets(call.db, [row.id]))
    call.db.execute(delete(unit_sets).where(unit_sets.c.id == row.id))
    call.record("deleted a unit set", row.title)


@routes.add("GET", "unit-sets/{unit_set}/units/", Right.VIEW)
def list_set_units(call: Call, unit_set: str, query: Paging) -> Json:
    """List a set's units."""
    return list_units(call, UnitQuery(**query.model_dump(), unit_set=_find(call, unit_set).id))


@routes.add("POST", "unit-sets/{unit_set}/units/", Right.OPERATE)
def add_set_units(call: Call, unit_set: str, body: SomeUnits) -> Json:
    """Put units in a set."""
    put_rows(call.db, set_units, _changing(call, unit_set, body, "put units in a set"))
    return get_set(call, unit_set)


@routes.add("DELETE", "unit-sets/{unit_set}/units/remove/", Right.OPERATE)
def remove_set_units(call: Call, unit_set: str, body: SomeUnits) -> None:
    """Take units out of a set."""
    drop_rows(call.db, set_units, _changing(call, unit_set, body, "took units out of a set"))


def _changing(call: Call, key: str, body: SomeUnits, action: str) -> list[Json]:
    """The rows that are to be added or dropped."""
    row, unit_ids = _other_than_all(call, key), find_ids(call.db, units.c.system_uid, body.system_uids, "unit")
    mark_each_stale(call.db, unit_ids)
    call.record(action, f"{row.title}: {listed(body.system_uids)}")
    return [{"set_id": row.id, "unit_id": each} for each in unit_ids]


def _find(call: Call, key: str) -> Row:
    return find(call.db, unit_sets.c.title, key, "unit set")


def _other_than_all(call: Call, key: str) -> Row:
    if (row := _find(call, key)).title == ALL:
        raise StateError(f"the set {ALL} always has every unit")
    return row


def _show(db: Connection, row: Row) -> Json:
    count = db.scalar(select(func.count()).select_from(units).where(is_in_sets(db, [row.id])))
    return {"id": row.id, "title": row.title, "is_validation_set": row.is_validation_set, "units_count": count}
