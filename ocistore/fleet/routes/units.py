"""Units: enrolling, listing and deleting them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Literal

from sqlalchemy import Connection, delete, insert, select

from ocistore.crypto.keys import fingerprint_of
from ocistore.errors import StateError, quoted
from ocistore.fleet.authorities import requested_key
from ocistore.fleet.database.migrations import ALL
from ocistore.fleet.database.tables import items, set_units, subjects, tokens, unit_items, unit_sets, units
from ocistore.fleet.documents import Report
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.census import HEALTH
from ocistore.fleet.records.groups import belongings, is_in_sets
from ocistore.fleet.records.rows import Row, add, batched, change, find, find_ids
from ocistore.fleet.records.units import certify_offline_key, certify_unit
from ocistore.fleet.routes.forms import Form, Json, Keys, Name, Paging, Pem, PlainName, Text, listed, page, stamp
from ocistore.fleet.rules.states import Health
from ocistore.fleet.web.http import Refusal
from ocistore.fleet.web.routing import Call, Routes

routes = Routes()

_USUAL_MODEL = "default"


class Provisioning(Form):
    """A unit that asks for its certificates."""

    system_uid: PlainName
    online_public_csr: Pem
    offline_public_csr: Pem
    model_name: Name | None = None


class UnitQuery(Paging):
    """Which units to list."""

    system_uid: Text = ""
    unit_set: Text = ""
    online_status: Literal["", "Online", "Offline"] = ""
    health: Health | None = None
    item: Text = ""
    version: Text = ""


class UnitChange(Form):
    """Another model for a unit."""

    model: Name


class SomeUnits(Form):
    """Units, by their ids."""

    system_uids: Keys


def find_unit(call: Call, key: str) -> Row:
    return find(call.db, units.c.system_uid, key, "unit")


@routes.add("POST", "units/provisioning/", Right.OPERATE, takes_token=True)
def enrol_unit(call: Call, body: Provisioning) -> Json:
    """Enrol a unit. Asking again with the same key does no harm; another key cannot take a unit's id."""
    online, offline = (
        requested_key(each, body.system_uid) for each in (body.online_public_csr, body.offline_public_csr)
    )
    unit = call.db.execute(
        select(units).where((units.c.system_uid == body.system_uid) | (units.c.id == body.system_uid))
    ).first()
    if unit and (unit.system_uid, unit.key) != (body.system_uid, fingerprint_of(online)):
        raise StateError(
            f"the unit {quoted(body.system_uid)} is enrolled already; delete it first, or choose another id"
        )
    unit = unit or _add_unit(call, body)
    call.record("enrolled a unit", unit.system_uid)
    return {
        "id": unit.id,
        "system_uid": unit.system_uid,
        "online_certificate": certify_unit(call.db, call.fleet, unit, online, call.now),
        "offline_certificate": certify_offline_key(call.fleet, unit.system_uid, offline, call.now),
        "additional_certs": [],
    }


@routes.add("GET", "units/", Right.VIEW)
def list_units(call: Call, query: UnitQuery) -> Json:
    """List the units, with what each has and is to get."""
    chosen = select(units).order_by(units.c.system_uid)
    if query.system_uid:
        chosen = chosen.where(units.c.system_uid == query.system_uid)
    if query.unit_set:
        chosen = chosen.where(is_in_sets(call.db, [find(call.db, unit_sets.c.title, query.unit_set, "unit set").id]))
    if query.online_status:
        chosen = chosen.where(units.c.server_id != "" if query.online_status == "Online" else units.c.server_id == "")
    if query.health:
        chosen = chosen.where(HEALTH.in_([query.health.value]))
    if query.item:
        having = select(unit_items.c.unit_id).join(items).where(items.c.codename == query.item)
        chosen = chosen.where(
            units.c.id.in_(having.where(unit_items.c.version == query.version) if query.version else having)
        )
    return page(call.db, chosen, query, partial(show_units, call.db), units.c.system_uid, units.c.model)


@routes.add("GET", "units/{unit}/", Right.VIEW)
def get_unit(call: Call, unit: str) -> Json:
    """Show a unit, with its nodes and instances."""
    row = find_unit(call, unit)
    report, names = Report.load(row.report), codenames(call.db)
    labels = subject_labels(call.db)
    return show_units(call.db, [row])[0] | {
        "nodes": [
            {"id": each.id, "type": each.type, "state": each.state, "runtimes": each.runtimes} for each in report.nodes
        ],
        "unit_configs": [
            {"version": each.version, "state": each.state, "error": each.error or None} for each in report.unit_configs
        ],
        "instances": [
            {
                "codename": names.get(each.item, each.item),
                "version": each.version,
                "subject": each.subject,
                "subject_label": labels.get(each.subject, each.subject),
                "instance": each.number,
                "state": each.state,
                "error": each.error or None,
            }
            for each in report.instances
        ],
    }


@routes.add("PATCH", "units/{unit}/", Right.OPERATE)
def change_unit(call: Call, unit: str, body: UnitChange) -> Json:
    """Give a unit another model, and so that one's unit configuration."""
    row = find_unit(call, unit)
    change(call.db, units, row.id, model=body.model, is_stale=True)
    call.record("changed a unit's model", f"{row.system_uid}, to {body.model}")
    return get_unit(call, row.id)


@routes.add("DELETE", "units/{unit}/", Right.OPERATE)
def delete_unit(call: Call, unit: str) -> None:
    """Delete a unit. Its link is closed, and its certificate stops working. It goes on running what it has."""
    row = find_unit(call, unit)
    call.db.execute(delete(units).where(units.c.id == row.id))
    call.record("deleted a unit", row.system_uid)


@routes.add("DELETE", "units/", Right.OPERATE)
def delete_units(call: Call, body: SomeUnits) -> None:
    """Delete several units."""
    for part in batched(find_ids(call.db, units.c.system_uid, body.system_uids, "unit")):
        call.db.execute(delete(units).where(units.c.id.in_(part)))
    call.record("deleted units", listed(body.system_uids))


@routes.add("POST", "units/{unit}/renew-certificates/", Right.OPERATE)
def renew_certificates(call: Call, unit: str) -> Json:
    """Have a unit renew its certificates now, or when it next connects."""
    row = find_unit(call, unit)
    change(call.db, units, row.id, renew_at=call.now)
    call.record("asked for a renewal", row.system_uid)
    return {"id": row.id, "system_uid": row.system_uid}


def codenames(db: Connection) -> dict[str, str]:
    return {row.id: row.codename for row in db.execute(select(items))}


def subject_labels(db: Connection) -> dict[str, str]:
    return {row.id: row.label for row in db.execute(select(subjects))}


def show_units(db: Connection, rows: Sequence[Row]) -> list[Json]:
    ids, by_unit = [row.id for row in rows], defaultdict(list)
    query = select(unit_items, items.c.codename, items.c.type).join(items).where(unit_items.c.unit_id.in_(ids))
    for entry in map(dict, db.execute(query.order_by(items.c.codename)).mappings()):
        by_unit[entry.pop("unit_id")].append({"id": entry.pop("item_id"), **entry})
    groups, titles = belongings(db, ids), {row.id: row.title for row in db.execute(select(unit_sets))}

    def show(row: Row) -> Json:
        report = Report.load(row.report)
        return {
            "id": row.id,
            "system_uid": row.system_uid,
            "status": "provisioned",
            "online_status": "Online" if row.server_id else "Offline",
            "health": row.health if row.server_id else Health.OFFLINE,
            "last_seen": stamp(row.last_seen),
            "model": row.model,
            "architectures": sorted({each.architecture for each in report.platforms}),
            "unit_sets": [
                {"id": key, "title": titles[key]} for key in sorted(groups[row.id].set_ids, key=titles.__getitem__)
            ],
            "certificate_expires_at": stamp(row.expires_at),
            "has_wrong_clock": report.has_wrong_clock,
            "items": by_unit[row.id],
        }

    return list(map(show, rows))


def _add_unit(call: Call, body: Provisioning) -> Row:
    token = call.caller.token and find(call.db, tokens.c.id, call.caller.token.id, "token")  # As it is by now.
    if token and token.uses_left is not None:
        if not token.uses_left:
            raise Refusal(403, "the token is used up; `fleet token` makes another")
        change(call.db, tokens, token.id, uses_left=token.uses_left - 1)
    model = (token and token.model) or body.model_name or _USUAL_MODEL
    unit = add(call.db, units, system_uid=body.system_uid, model=model, created_at=call.now, is_stale=True)
    is_named = unit_sets.c.id.in_(token.unit_sets if token else ()), unit_sets.c.title != ALL
    for set_id in call.db.scalars(select(unit_sets.c.id).where(*is_named)).all():
        call.db.execute(insert(set_units).values(set_id=set_id, unit_id=unit.id))
    return unit
