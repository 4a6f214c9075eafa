"""Keeping what a unit sends beside its status: alerts, monitoring data, logs and state files. Each has a bound."""

import json
import math
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, Table, delete, func, insert, select

from ocistore.aos.link.contents import read_log_content, read_state, state_fields
from ocistore.aos.link.envelope import Envelope, InstanceFilter, Json
from ocistore.errors import NotFoundError, OcistoreError
from ocistore.fleet import limits
from ocistore.fleet.database.tables import alerts, log_parts, logs, samples, states, units
from ocistore.fleet.documents import Plan
from ocistore.fleet.links.statuses import error_of, node_of, word
from ocistore.fleet.records.rows import Row, change, cut, put_rows
from ocistore.spec.duration import DAY
from ocistore.spec.fields import Fields

_MOST_ENTRIES, _MOST_PARTS, _MOST_PARTITIONS = 256, 1024, 16


def take_alerts(db: Connection, unit: Row, message: Envelope, now: float) -> None:
    add_alerts(db, unit, list(map(_alert, message.data.sections("items")[-limits.KEPT_ALERTS :])), now)


def add_alerts(db: Connection, unit: Row, entries: Sequence[Json], now: float) -> None:
    _append(db, alerts, unit.id, unit.alert_count, entries, limits.KEPT_ALERTS, now)
    change(db, units, unit.id, alert_count=unit.alert_count + len(entries))


def take_monitoring(kept_for: float, db: Connection, unit: Row, message: Envelope, now: float) -> None:
    """Of each node and instance, the latest sample."""
    entry = {kind: list(_usages(message.data.sections(kind)[:_MOST_ENTRIES])) for kind in ("nodes", "instances")}
    while len(json.dumps(entry)) > limits.SAMPLE_SIZE:
        longer = max(entry.values(), key=len)
        del longer[len(longer) // 2 :]
    most = limits.KEPT_SAMPLES_A_DAY * math.ceil(kept_for / DAY)
    _append(db, samples, unit.id, unit.sample_count, [dict(entry)], most, now)
    change(db, units, unit.id, sample_count=unit.sample_count + 1, last_seen=now)


def take_log(db: Connection, unit: Row, message: Envelope, now: float) -> None:
    fields, log_id = message.data, cut(message.correlation_id or message.data.text("logId"))
    if not db.scalar(select(logs.c.id).where(logs.c.id == log_id, logs.c.unit_id == unit.id)):
        raise NotFoundError("it answers no request for a log of this unit")
    of_log, node = log_parts.c.log_id == log_id, node_of(fields)
    parts, size = db.execute(select(func.count(), func.sum(func.length(log_parts.c.content))).where(of_log)).one()
    room = limits.LOG_SIZE - (size or 0)
    if room > 0 and parts < _MOST_PARTS:
        content = read_log_content(fields.text("content"), room)
        put_rows(
            db,
            log_parts,
            [{"log_id": log_id, "node": node, "part": fields.integer("part", 2**31) or 0, "content": content}],
        )
        room -= len(content)
    come = db.scalar(select(func.count()).where(of_log, log_parts.c.node == node)) or 0
    if (status := word(fields, "status")) in ("error", "absent"):
        change(db, logs, log_id, state=status, error=error_of(fields))
    elif room <= 0 or parts >= _MOST_PARTS:
        change(db, logs, log_id, state="done", error=f"it is cut at the limit of {limits.LOG_SIZE:,} bytes")
    elif come >= (fields.integer("partsCount") or 0):
        change(db, logs, log_id, state="done")


def take_variable_statuses(db: Connection, unit: Row, message: Envelope, now: float) -> None:
    entries = message.data.sections(message.data.first("statuses", "items"))
    errors = [
        f"{word(each, 'name')}: {error}"
        for entry in entries
        for each in entry.sections("statuses")
        if (error := error_of(each))
    ]
    change(db, units, unit.id, variable_errors=errors[:_MOST_ENTRIES])


def take_state(db: Connection, unit: Row, message: Envelope, now: float) -> Json:
    """One that an operator has put here stands until it has been sent."""
    instance, reason = InstanceFilter.read(message.data), ""
    try:
        key, content = _state_key(unit, instance), read_state(message.data)
        if not db.scalar(select(states.c.is_to_send).filter_by(**key)):
            put_rows(db, states, [key | {"content": content, "updated_at": now, "is_to_send": False}])
    except OcistoreError as error:
        reason = str(error)
    verdict = {"result": "rejected" if reason else "accepted", "reason": reason}
    return message.reply(
        "stateAcceptance", **instance.to_json(), checksum=word(message.data, "stateChecksum"), **verdict
    )


def give_state(db: Connection, unit: Row, message: Envelope, now: float) -> Json | None:
    """With no copy there is no reply, since a stock unit would empty its file for one."""
    instance = InstanceFilter.read(message.data)
    content = (
        b""
        if message.data.flag("default")
        else db.scalar(select(states.c.content).filter_by(**_state_key(unit, instance)))
    )
    return None if content is None else message.reply("updateState", **instance.to_json(), **state_fields(content))


def _state_key(unit: Row, instance: InstanceFilter) -> Json:
    item, subject, number = instance.item, instance.subject, instance.number or 0
    if not any(
        (each.item, each.subject) == (item, subject) and number < each.number for each in Plan.load(unit.plan).instances
    ):
        raise NotFoundError("the unit is not meant to have that instance")
    return {"unit_id": unit.id, "item_id": item, "subject_id": subject, "instance": number}


def _append(
    db: Connection, table: Table, unit_id: str, count: int, entries: Sequence[Json], kept: int, now: float
) -> None:
    """The oldest give way."""
    if entries:
        rows = [{"unit_id": unit_id, "number": count + n, "time": now, "entry": each} for n, each in enumerate(entries)]
        db.execute(insert(table), rows)
    if count + len(entries) > kept:
        db.execute(delete(table).where(table.c.unit_id == unit_id, table.c.number < count + len(entries) - kept))


def _about(fields: Fields) -> Json:
    item, subject, number = InstanceFilter.read(fields)
    found = {
        "node": node_of(fields),
        "item": cut(item or "", 128),
        "subject": cut(subject or "", 128),
        "instance": number,
    }
    return {key: value for key, value in found.items() if value not in ("", None)}


def _alert(fields: Fields) -> Json:
    words = {key: word(fields, key) for key in ("timestamp", "tag", "parameter", "version", "state", "digest")}
    stated = {
        **words,
        "value": fields.lenient(fields.number, "value"),
        "message": cut(fields.text("message")) or error_of(fields),
    }
    return _about(fields) | {key: value for key, value in stated.items() if value not in ("", None)}


def _usages(entries: list[Fields]) -> Iterator[Json]:
    for entry in entries:
        for sample in entry.sections("items")[-1:]:
            figures = {key: sample.lenient(sample.number, key) for key in ("ram", "cpu", "download", "upload")}
            partitions = {
                word(each, "name"): each.number("usedSize") for each in sample.sections("partitions")[:_MOST_PARTITIONS]
            }
            yield {**_about(entry), "timestamp": word(sample, "timestamp"), **figures, "partitions": partitions}
