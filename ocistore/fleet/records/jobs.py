"""The queue of background work. It is a table, so that no job is lost with a server."""

from enum import StrEnum, auto

from sqlalchemy import Connection, delete, func, select, update

from ocistore.fleet.database.tables import deltas, jobs, unit_items, versions
from ocistore.fleet.documents import BuiltImage
from ocistore.fleet.records.rows import Row, add, change
from ocistore.fleet.records.versions import IS_READY, load_versions
from ocistore.fleet.rules.batches import Version

_COMMONEST = 3


class Kind(StrEnum):
    """What a job is to do with its subject."""

    BUILD = auto()
    DELTA = auto()


def enqueue(db: Connection, kind: Kind, subject: str, now: float) -> None:
    if not is_queued(db, kind, subject):
        add(db, jobs, kind=kind, subject=subject, run_at=now)


def is_queued(db: Connection, kind: Kind, subject: str) -> bool:
    return bool(db.scalar(select(jobs.c.id).where(jobs.c.kind == kind, jobs.c.subject == subject)))


def claim(db: Connection, kind: Kind, server_id: str, now: float) -> Row | None:
    is_due = jobs.c.kind == kind, jobs.c.server_id == "", jobs.c.run_at <= now
    if job := db.execute(select(jobs).where(*is_due).order_by(jobs.c.run_at).limit(1)).first():
        change(db, jobs, job.id, server_id=server_id)
    return job


def release(db: Connection, kind: Kind, server_id: str) -> None:
    """Those that a server has claimed, and is not at work on after all."""
    db.execute(update(jobs).where(jobs.c.kind == kind, jobs.c.server_id == server_id).values(server_id=""))


def finish(db: Connection, kind: Kind, subject: str) -> None:
    db.execute(delete(jobs).where(jobs.c.kind == kind, jobs.c.subject == subject))


def want_delta(db: Connection, version: Version, image: BuiltImage, base_id: str, now: float) -> Row:
    """The delta's row. It is made once, however often it is wanted."""
    key = {"version_id": version.id, "base_id": base_id, "manifest": image.manifest}
    if (delta := db.execute(select(deltas).filter_by(**key)).first()) is None:
        delta = add(db, deltas, **key, created_at=now)
        enqueue(db, Kind.DELTA, delta.id, now)
    return delta


def end_delta(db: Connection, delta_id: str) -> None:
    """With or without a blob. Units that have waited for it go on."""
    change(db, deltas, delta_id, is_done=True)
    finish(db, Kind.DELTA, delta_id)


def want_common_deltas(db: Connection, version: Version, now: float) -> None:
    """From the versions that most units have. Any other is made when a unit asks."""
    had = unit_items.c.version
    query = select(had).where(unit_items.c.item_id == version.item_id, had != version.version).group_by(had)
    commonest = db.scalars(query.order_by(func.count().desc()).limit(_COMMONEST)).all()
    for base in load_versions(db, IS_READY, versions.c.item_id == version.item_id, versions.c.version.in_(commonest)):
        for image in version.content.images:
            if image.platform in [each.platform for each in base.content.images]:
                want_delta(db, version, image, base.id, now)
