"""Subjects, which say what services a unit has."""

from functools import partial
from typing import Annotated, Any

from pydantic import Field
from sqlalchemy import Column, Connection, Table, delete, func, select

from ocistore.errors import StateError, UsageError
from ocistore.fleet import limits
from ocistore.fleet.database.tables import items, subject_items, subject_sets, subject_units, subjects, unit_sets, units
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.groups import has_subject
from ocistore.fleet.records.rows import Row, add_named, change, drop_rows, find, find_ids, put_rows
from ocistore.fleet.records.units import mark_stale
from ocistore.fleet.routes.forms import Form, Json, Keys, Name, Paging, each, listed, page
from ocistore.fleet.routes.items import show_items
from ocistore.fleet.routes.units import show_units
from ocistore.fleet.web.routing import Call, Routes

routes = Routes()


class NewSubject(Form):
    """A subject to add. One that is no group can have only one unit."""

    label: Name
    is_group: bool = True
    priority: Annotated[int, Field(ge=0, le=10**6)] = 0


class SubjectUnits(Form):
    """Units, by themselves or by their sets."""

    system_uids: Keys = Field(default_factory=list)
    unit_sets: Keys = Field(default_factory=list)


class SubjectServices(Form):
    """Services, by their ids or codenames."""

    service_ids: Keys


@routes.add("GET", "subjects/", Right.VIEW)
def list_subjects(call: Call, query: Paging) -> Json:
    """List the subjects."""
    return page(
        call.db, select(subjects).order_by(subjects.c.label), query, each(partial(_show, call.db)), subjects.c.label
    )


@routes.add("POST", "subjects/", Right.OPERATE)
def add_subject(call: Call, body: NewSubject) -> Json:
    """Add a subject."""
    row = add_named(call.db, subjects.c.label, "subject", **body.model_dump())
    call.record("added a subject", row.label)
    return _show(call.db, row)


@routes.add("GET", "subjects/{subject}/", Right.VIEW)
def get_subject(call: Call, subject: str) -> Json:
    """Show a subject."""
    return _show(call.db, _find(call, subject))


@routes.add("DELETE", "subjects/{subject}/", Right.OPERATE)
def delete_subject(call: Call, subject: str) -> None:
    """Delete a subject. Its instances are stopped, and their variables dropped."""
    row = _find(call, subject)
    mark_stale(call.db, has_subject(call.db, row.id))
    having_variables = select(units.c.id, units.c.variables).where(units.c.variables.is_not(None))
    for unit_id, variables in call.db.execute(having_variables).all():
        kept = [each for each in variables if each["subject"] not in (row.id, row.label)]
        if kept != variables:
            change(call.db, units, unit_id, variables=kept, has_news=True)
    call.db.execute(delete(subjects).where(subjects.c.id == row.id))
    call.record("deleted a subject", row.label)


@routes.add("GET", "subjects/{subject}/units/", Right.VIEW)
def list_subject_units(call: Call, subject: str, query: Paging) -> Json:
    """List the units that have a subject."""
    chosen = select(units).where(has_subject(call.db, _find(call, subject).id)).order_by(units.c.system_uid)
    return page(call.db, chosen, query, partial(show_units, call.db), units.c.system_uid)


@routes.add("POST", "subjects/{subject}/units/", Right.OPERATE)
def add_subject_units(call: Call, subject: str, body: SubjectUnits) -> Json:
    """Give a subject to units, or to all that are ever in some sets."""
    row = _find(call, subject)
    for table, rows in _unit_rows(call, row, body):
        put_rows(call.db, table, rows)
    shown = _show(call.db, row)
    if not row.is_group and (shown["unit_sets"] or shown["units_count"] > 1):
        raise StateError(f"the subject {row.label} is no group, and so can have only one unit")
    mark_stale(call.db, has_subject(call.db, row.id))
    call.record("gave a subject to units", f"{row.label}: {listed([*body.unit_sets, *body.system_uids])}")
    return shown


@routes.add("DELETE", "subjects/{subject}/units/remove/", Right.OPERATE)
def remove_subject_units(call: Call, subject: str, body: SubjectUnits) -> None:
    """Take a subject from units or sets."""
    row = _find(call, subject)
    mark_stale(call.db, has_subject(call.db, row.id))
    for table, rows in _unit_rows(call, row, body):
        drop_rows(call.db, table, rows)
    call.record("took a subject from units", f"{row.label}: {listed([*body.unit_sets, *body.system_uids])}")


@routes.add("GET", "subjects/{subject}/services/", Right.VIEW)
def list_subject_services(call: Call, subject: str, query: Paging) -> Json:
    """List a subject's services."""
    chosen = select(items).join(subject_items).where(subject_items.c.subject_id == _find(call, subject).id)
    return page(call.db, chosen.order_by(items.c.codename), query, partial(show_items, call.db), items.c.codename)


@routes.add("POST", "subjects/{subject}/services/", Right.OPERATE)
def add_subject_services(call: Call, subject: str, body: SubjectServices) -> Json:
    """Add services to a subject. Which version a unit gets is for validation and campaigns to say."""
    row = _find(call, subject)
    services = [
        find(call.db, items.c.id, each, "service")
        for each in find_ids(call.db, items.c.codename, body.service_ids, "service")
    ]
    if other := next((each for each in services if each.type != "service"), None):
        raise UsageError(f"{other.codename} is a {other.type}, which needs no subject")
    put_rows(call.db, subject_items, [{"subject_id": row.id, "item_id": each.id} for each in services])
    shown = _show(call.db, row)
    if len(shown["services"]) > limits.SUBJECT_SERVICES:
        raise UsageError(f"a subject can have at most {limits.SUBJECT_SERVICES} services")
    mark_stale(call.db, has_subject(call.db, row.id))
    call.record("added services to a subject", f"{row.label}: {listed([each.codename for each in services])}")
    return shown


@routes.add("DELETE", "subjects/{subject}/services/{service}/", Right.OPERATE)
def remove_subject_service(call: Call, subject: str, service: str) -> None:
    """Take a service from a subject. Its instances are stopped."""
    row, item = _find(call, subject), find(call.db, items.c.codename, service, "service")
    drop_rows(call.db, subject_items, [{"subject_id": row.id, "item_id": item.id}])
    mark_stale(call.db, has_subject(call.db, row.id))
    call.record("took a service from a subject", f"{row.label}: {item.codename}")


def _find(call: Call, key: str) -> Row:
    return find(call.db, subjects.c.label, key, "subject")


def _unit_rows(call: Call, subject: Row, body: SubjectUnits) -> list[tuple[Table, list[Json]]]:
    unit_ids = find_ids(call.db, units.c.system_uid, body.system_uids, "unit")
    set_ids = find_ids(call.db, unit_sets.c.title, body.unit_sets, "unit set")
    return [
        (subject_units, [{"subject_id": subject.id, "unit_id": each} for each in unit_ids]),
        (subject_sets, [{"subject_id": subject.id, "set_id": each} for each in set_ids]),
    ]


def _show(db: Connection, row: Row) -> Json:
    def named(column: Column[Any], links: Table) -> list[Json]:
        query = select(column.table.c.id, column).join(links).where(links.c.subject_id == row.id).order_by(column)
        return list(map(dict, db.execute(query).mappings()))

    return {
        **row._asdict(),
        "units_count": db.scalar(select(func.count()).select_from(units).where(has_subject(db, row.id))),
        "unit_sets": named(unit_sets.c.title, subject_sets),
        "services": named(items.c.codename, subject_items),
    }
