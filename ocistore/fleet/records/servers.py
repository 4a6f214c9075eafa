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
    is_silent = servers.c.seen_at < now - _SILENCE
    if now > since + _SILENCE and db.scalar(select(servers.c.id).where(is_silent).limit(1)):
        forget(db, is_silent)


def forget(db: Connection, *conditions: ColumnElement[bool]) -> None:
    """The units of a server that is not known are offline, and its jobs are anyone's. That counts as no failure."""
    db.execute(delete(servers).where(*conditions))
    known = ["", *db.scalars(select(servers.c.id))]
    mark_offline(db, units.c.server_id.not_in(known))
    db.execute(update(jobs).where(jobs.c.server_id.not_in(known)).values(server_id=""))
