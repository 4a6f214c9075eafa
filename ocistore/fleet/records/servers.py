"""The servers that are running. Each watches the others, and takes over from one that has gone."""

from sqlalchemy import ColumnElement, Connection, delete, select, update

from ocistore.fleet.database.tables import jobs, servers, units
from ocistore.fleet.records.rows import put_rows
from ocistore.fleet.records.units import mark_offline

PULSE, _SILENCE = 2, 15


def check_in(db: Connection, server_id: str, place: str, now: float) -> None:
    """Only one that has been heard all along judges the others, or a pause of the database would end them all."""
    last = db.execute(select(servers).where(servers.c.id == server_id)).first()
    since = last.steady_since if last and now < last.seen_at + _SILENCE / 2 else now
    put_rows(db, servers, [{"id": server_id, "place": place, "seen_at": now, "steady_since": since}])
    if now > since + _SILENCE:
        forget(db, servers.c.seen_at < now - _SILENCE)


def forget(db: Connection, *conditions: ColumnElement[bool]) -> None:
    """Their units are offline, and their jobs are anyone's. That counts as no failure of a job."""
    if gone := db.scalars(delete(servers).where(*conditions).returning(servers.c.id)).all():
        mark_offline(db, units.c.server_id.in_(gone))
        db.execute(update(jobs).where(jobs.c.server_id.in_(gone)).values(server_id=""))
