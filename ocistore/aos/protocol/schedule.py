"""When an update may be installed."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from ocistore.errors import FormatError, quoted
from ocistore.spec.duration import DAY
from ocistore.spec.fields import Fields

DEFAULT_TTL = 30 * DAY


class Slot(NamedTuple):
    """A time of one day of the week in which an update may be installed."""

    weekday: int
    """1 is Monday."""
    start: timedelta
    finish: timedelta


class Schedule(NamedTuple):
    """The times at which a part of an update may be installed, and how long it may wait for one."""

    type: str
    """`force`, `trigger` or `timetable`."""
    ttl: float
    slots: tuple[Slot, ...]

    @classmethod
    def read(cls, fields: Fields) -> "Schedule":
        kind, slots = fields.choice("type", ("force", "trigger", "timetable")), []
        for day in fields.sections("timetable") if kind == "timetable" else ():
            if not (weekday := day.integer("dayOfWeek", 7)):
                raise day.error("dayOfWeek", "must be from 1, Monday, to 7")
            if not day.sections("timeSlots"):
                raise day.error("timeSlots", "is empty")
            for slot in day.sections("timeSlots"):
                keys = "start", slot.first("finish", "end")
                start, finish = (slot.converted(key, _time_of_day, slot.text(key)) for key in keys)
                if start > finish:
                    raise slot.error("start", "is after the slot's end; a slot cannot cross midnight")
                slots.append(Slot(weekday, start, finish))
        if not fields.text("type") and fields.sections("timetable"):
            raise fields.error("type", "is missing; it must be timetable for the timetable to count")
        if kind != "timetable" and fields.raw("timetable"):
            fields.remark("timetable", f"has no effect, since the type is {kind}")
        if kind == "timetable" and not slots:
            raise fields.error("timetable", "is empty")
        return cls(kind, fields.duration("ttl") or DEFAULT_TTL, tuple(slots))

    def opens_at(self, now: datetime) -> datetime:
        """`now`, or the start of the next slot. Both are local times."""
        midnight = now.replace(hour=0, minute=0, second=0, microsecond=0)
        days = [midnight + timedelta(days=count) for count in range(8)]
        # A slot of no length is open for a minute, or nobody would ever meet it.
        windows = [
            (day + slot.start, day + (slot.finish if slot.finish > slot.start else slot.start + timedelta(minutes=1)))
            for day in days
            for slot in self.slots
            if slot.weekday == day.isoweekday()
        ]
        return min((max(start, now) for start, end in windows if end > now), default=now)


def _time_of_day(text: str) -> timedelta:
    match = re.fullmatch(r"T?(\d\d?):(\d\d)(?::(\d\d))?", text) or re.fullmatch(r"T(\d\d)(\d\d)?(\d\d)?", text)
    hours, minutes, seconds = (int(part or 0) for part in match.groups()) if match else (99, 0, 0)
    time = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if max(minutes, seconds) > 59 or time > timedelta(days=1):
        raise FormatError(f"{quoted(text)} is not a time of day, such as 02:30")
    return time
