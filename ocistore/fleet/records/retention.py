"""Deleting what is past its time, so that the database does not grow without end."""

from sqlalchemy import Connection, delete, select, tuple_

from ocistore.fleet.database.tables import alerts, logs, samples, sessions, tokens
from ocistore.fleet.directory import Start

_AT_ONCE = 2000


def expire(db: Connection, start: Start, now: float) -> bool:
    """A few thousand rows at a time. Returns whether there may be more."""
    has_more = False
    for column, oldest in (
        (samples.c.time, now - start.keep_monitoring),
        (alerts.c.time, now - start.keep_alerts),
        (logs.c.created_at, now - start.keep_alerts),
        (tokens.c.expires_at, now),
        (sessions.c.expires_at, now),
    ):
        keys = column.table.primary_key
        some = select(*keys).where(column < oldest).limit(_AT_ONCE)
        has_more |= db.execute(delete(column.table).where(tuple_(*keys).in_(some))).rowcount == _AT_ONCE
    return has_more
