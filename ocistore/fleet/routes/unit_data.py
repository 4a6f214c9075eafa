"""What is kept below a unit: its alerts, its monitoring data, its logs, its variables and its state files."""

import base64
from datetime import datetime
from functools import partial
from typing import Annotated, Literal

from pydantic import Base64Bytes, Field, StringConstraints
from sqlalchemy import Table, delete, select

from ocistore.aos.link.contents import state_checksum
from ocistore.aos.link.envelope import InstanceFilter, time_text
from ocistore.errors import NotFoundError, UsageError, quoted
from ocistore.fleet import limits
from ocistore.fleet.database.tables import alerts, items, log_parts, logs, samples, states, subjects, units
from ocistore.fleet.documents import Plan
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.rows import Row, add, change, find, put_rows
from ocistore.fleet.routes.forms import Form, Json, Paging, Text, each, has_text, page, seconds_of, stamp
from ocistore.fleet.routes.units import codenames, find_unit, subject_labels
from ocistore.fleet.web.routing import Call, Routes
from ocistore.spec import limits as unit_limits

routes = Routes()


class Instances(Form):
    """Some of a unit's instances. What is left out stands for any."""

    item: Text | None = None
    subject: Text | None = None
    instance: Annotated[int, Field(ge=0, lt=2**31)] | None = None

    def resolved(self, call: Call) -> InstanceFilter:
        """With ids in place of the names."""
        item = self.item and find(call.db, items.c.codename, self.item, "item").id
        subject = self.subject and find(call.db, subjects.c.label, self.subject, "subject").id
        return InstanceFilter(item or None, subject or None, self.instance)


class LogRequest(Instances):
    """A log to fetch: that of instances, or with no `item` the system's."""

    log_type: Literal["instanceLog", "crashLog", "systemLog"] | None = None
    since: datetime | None = None
    till: datetime | None = None


class Variable(Instances):
    """A variable of the environment of some instances."""

    name: Annotated[str, StringConstraints(max_length=256, pattern="^[^=\\x00-\\x20]+$")]
    value: Annotated[str, StringConstraints(max_length=4096, pattern="^[^\\x00]*$")]
    expires_at: datetime | None = None


class Variables(Form):
    """All of a unit's variables."""

    variables: Annotated[list[Variable], Field(max_length=unit_limits.VARIABLES)]


class NewState(Instances):
    """The content to give one instance's state file."""

    item: Text
    content: Annotated[Base64Bytes, Field(max_length=unit_limits.STATE_SIZE)]


@routes.add("GET", "units/{unit}/alerts/", Right.VIEW)
def list_alerts(call: Call, unit: str, query: Paging) -> Json:
    """List a unit's alerts, the latest first."""
    return _entries(call, alerts, unit, query)


@routes.add("GET", "units/{unit}/monitoring/", Right.VIEW)
def list_monitoring(call: Call, unit: str, query: Paging) -> Json:
    """List what a unit's nodes and instances have used, the latest first."""
    return _entries(call, samples, unit, query)


@routes.add("POST", "units/{unit}/logs/", Right.OPERATE)
def request_log(call: Call, unit: str, body: LogRequest) -> Json:
    """Ask a unit for a log. One that is offline is asked when it comes back."""
    row, times = find_unit(call, unit), {"from": seconds_of(body.since), "till": seconds_of(body.till)}
    chosen = body.resolved(call).to_json() | {key: time_text(time) for key, time in times.items() if time is not None}
    request = {"logType": body.log_type or ("instanceLog" if body.item else "systemLog"), "filter": chosen}
    log = add(call.db, logs, unit_id=row.id, created_at=call.now, request=request, state="requested")
    kept = select(logs.c.id).where(logs.c.unit_id == row.id).order_by(logs.c.created_at.desc()).limit(limits.KEPT_LOGS)
    call.db.execute(delete(logs).where(logs.c.unit_id == row.id, logs.c.id.not_in(kept)))
    change(call.db, units, row.id, has_news=True)
    call.record("asked for a log", f"{row.system_uid}: {body.item or 'the system'}")
    return _log(call, log)


@routes.add("GET", "units/{unit}/logs/", Right.VIEW)
def list_logs(call: Call, unit: str, query: Paging) -> Json:
    """List the logs that a unit has been asked for, the latest first."""
    own = select(logs).where(logs.c.unit_id == find_unit(call, unit).id)
    return page(call.db, own.order_by(logs.c.created_at.desc()), query, each(partial(_log, call)))


@routes.add("GET", "units/{unit}/logs/{log}/", Right.VIEW)
def get_log(call: Call, unit: str, log: str) -> Json:
    """Show a log, with as much of its content as has come."""
    if (row := find(call.db, logs.c.id, log, "log")).unit_id != find_unit(call, unit).id:
        raise NotFoundError(f"the log {quoted(log)} is another unit's")
    parts = select(log_parts.c.content).where(log_parts.c.log_id == row.id).order_by(log_parts.c.node, log_parts.c.part)
    return _log(call, row) | {"content": b"".join(call.db.scalars(parts)).decode(errors="backslashreplace")}


@routes.add("GET", "units/{unit}/variables/", Right.OPERATE)
def get_variables(call: Call, unit: str) -> Json:
    """Show a unit's variables, and why it has refused any."""
    row = find_unit(call, unit)
    shown = [{key: value for key, value in each.items() if key != "entry"} for each in row.variables or ()]
    return {"variables": shown, "errors": row.variable_errors}


@routes.add("PUT", "units/{unit}/variables/", Right.OPERATE)
def set_variables(call: Call, unit: str, body: Variables) -> Json:
    """Replace a unit's variables. It restarts the instances whose environment changes."""

    def stored(variable: Variable) -> Json:
        """As it was given, and as an entry of the message."""
        expires_at = seconds_of(variable.expires_at)
        fields = {
            "name": variable.name,
            "value": variable.value,
            **({} if expires_at is None else {"ttl": time_text(expires_at)}),
        }
        return variable.model_dump(mode="json") | {"entry": variable.resolved(call).to_json() | {"variables": [fields]}}

    row = find_unit(call, unit)
    change(call.db, units, row.id, variables=list(map(stored, body.variables)), variable_errors=None, has_news=True)
    call.record("set variables", f"{row.system_uid}: {', '.join(each.name for each in body.variables) or 'none'}")
    return get_variables(call, row.id)


@routes.add("GET", "units/{unit}/states/", Right.OPERATE)
def list_states(call: Call, unit: str, query: Paging) -> Json:
    """List the server's copies of a unit's state files, each with its content in base64."""
    names = codenames(call.db)

    def show(row: Row) -> Json:
        return {
            "item": names.get(row.item_id, row.item_id),
            "subject": row.subject_id,
            "instance": row.instance,
            "updated_at": stamp(row.updated_at),
            "checksum": state_checksum(row.content),
            "content": base64.b64encode(row.content).decode(),
        }

    own = select(states).where(states.c.unit_id == find_unit(call, unit).id).order_by(*states.primary_key)
    return page(call.db, own, query, each(show))


@routes.add("PUT", "units/{unit}/states/", Right.OPERATE)
def put_state(call: Call, unit: str, body: NewState) -> Json:
    """Replace an instance's state file. The instance is restarted with it."""
    row, (item, subject, number) = find_unit(call, unit), body.resolved(call)
    planned = [each for each in Plan.load(row.plan).instances if each.item == item and subject in (None, each.subject)]
    if len(planned) > 1:
        raise UsageError(f"the unit runs {body.item} for several subjects; name one")
    if not planned or (number or 0) >= planned[0].number:
        raise NotFoundError(f"the unit has no such instance of {body.item}")
    key = {"unit_id": row.id, "item_id": item, "subject_id": planned[0].subject, "instance": number or 0}
    put_rows(call.db, states, [key | {"content": body.content, "updated_at": call.now, "is_to_send": True}])
    change(call.db, units, row.id, has_news=True)
    call.record("replaced a state", f"{row.system_uid}: {body.item}")
    return {"checksum": state_checksum(body.content)}


def _entries(call: Call, table: Table, unit: str, query: Paging) -> Json:
    """An entry's `timestamp` is by the unit's clock, and `received_at` by the server's."""
    own, names = select(table).where(table.c.unit_id == find_unit(call, unit).id), codenames(call.db)
    labels = subject_labels(call.db)

    def named(entry: Json) -> Json:
        if not entry.get("item"):
            return entry
        subject = entry.get("subject", "")
        return entry | {"item": names.get(entry["item"], entry["item"]), "subject_label": labels.get(subject, subject)}

    def show(row: Row) -> Json:
        inner = {"instances": list(map(named, row.entry["instances"]))} if "instances" in row.entry else {}
        return {"received_at": stamp(row.time), **named(row.entry), **inner}

    if query.search:
        tag, message, parameter, item = (
            table.c.entry[key].as_string() for key in ("tag", "message", "parameter", "item")
        )
        item_ids = [key for key, name in names.items() if query.search.lower() in name.lower()]
        own = own.where(has_text(query.search, tag, message, parameter) | item.in_(item_ids))
    return page(call.db, own.order_by(table.c.number.desc()), query, each(show))


def _log(call: Call, row: Row) -> Json:
    item_id = row.request["filter"].get("item", {}).get("id")
    return {
        "id": row.id,
        "created_at": stamp(row.created_at),
        "log_type": row.request["logType"],
        "item": item_id and call.db.scalar(select(items.c.codename).where(items.c.id == item_id)),
        "state": row.state,
        "error": row.error or None,
    }
