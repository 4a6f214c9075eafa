"""A message of protocol 7 in its envelope, and the values that several messages share."""

import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from ocistore.errors import FormatError, quoted
from ocistore.spec.fields import Fields, dump_json

Json = dict[str, object]

VERSION = 7
DISCOVERY = "/sd/v7/"
"""The path at which a unit asks where to connect."""
_LONGEST_ID = 128


class Envelope(NamedTuple):
    """A message as it has come. Only its header has been read."""

    system_id: str
    txn: str
    created_at: float | None
    type: str
    data: Fields

    @classmethod
    def parse(cls, frame: bytes) -> "Envelope":
        fields = Fields.parse(frame, "the message")
        header, data = fields.section("header"), fields.section("data")
        if header.integer("version") != VERSION:
            raise header.error("version", f"must be {VERSION}")
        if len(header.text("txn")) > _LONGEST_ID or len(data.text("correlationId")) > _LONGEST_ID:
            raise FormatError(f"the message has a txn or a correlationId of more than {_LONGEST_ID} characters")
        created_at = header.lenient(lambda key: read_time(header, key), "createdAt")
        return cls(header.text("systemId"), header.text("txn"), created_at, data.text("messageType"), data)

    @property
    def correlation_id(self) -> str:
        return self.data.text("correlationId")

    def reply(self, message_type: str, **fields: object) -> Json:
        correlation = {"correlationId": self.correlation_id} if self.correlation_id else {}
        return {"messageType": message_type, **correlation, **fields}


class InstanceFilter(NamedTuple):
    """The instances that a message is about. What it leaves out stands for any."""

    item: str | None = None
    subject: str | None = None
    number: int | None = None

    @classmethod
    def read(cls, fields: Fields) -> "InstanceFilter":
        item, subject = (
            each.text("id") or each.text("codename") or None for each in map(fields.section, ("item", "subject"))
        )
        return cls(item, subject, fields.integer("instance", 2**31 - 1))

    def to_json(self) -> Json:
        names = {key: {"id": value} for key, value in (("item", self.item), ("subject", self.subject)) if value}
        return {**names, **({} if self.number is None else {"instance": self.number})}

    def matches(self, names: tuple[str, ...], subject: str, number: int) -> bool:
        """`names` are the item's id and its codename."""
        return self.item in (None, *names) and self.subject in (None, subject) and self.number in (None, number)


def frame_of(system_id: str, txn: str, now: float, data: Mapping[str, object]) -> bytes:
    header = {"version": VERSION, "systemId": system_id, "createdAt": time_text(now), "txn": txn}
    return dump_json({"header": header, "data": data})


def new_id() -> str:
    return str(uuid.uuid4())


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def read_time(fields: Fields, key: str) -> float | None:
    """In seconds since 1970."""
    if not (text := fields.text(key)):
        return None
    try:
        time = datetime.fromisoformat(text)
        return (time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise fields.error(key, f"must be a time, not {quoted(text, 40)}") from None


def error_info(message: str) -> Json:
    """The key that a failure has in a message; nothing if there is none."""
    return {"errorInfo": {"aosCode": 1, "exitCode": 0, "message": message}} if message else {}
