"""Uploads, and the versions that each declares and gets built."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, select, update

from ocistore.errors import StateError
from ocistore.fleet import limits
from ocistore.fleet.database.tables import batches, blobs, bundles, campaigns, items, versions
from ocistore.fleet.documents import Content, Sealed
from ocistore.fleet.records import jobs
from ocistore.fleet.records.accounts import SERVER, record
from ocistore.fleet.records.batches import open_batch
from ocistore.fleet.records.rows import Row, add, change, cut, find
from ocistore.fleet.records.versions import load_sealed, versions_in
from ocistore.fleet.rules.states import BatchState, BundleState, VersionState
from ocistore.spec import limits as store_limits
from ocistore.spec.names import ItemName


class Declared(NamedTuple):
    """A version that an upload has."""

    name: ItemName
    type: str
    content: Content


def declare(db: Connection, bundle_id: str, declared: Sequence[Declared], now: float) -> str:
    """Give an upload its batch, with those of its versions that are new. Returns the batch's id."""
    batch_id = db.scalar(select(batches.c.id).where(batches.c.bundle_id == bundle_id))
    if batch_id:
        return str(batch_id)
    batch = add(db, batches, bundle_id=bundle_id, state=BatchState.BUILDING, created_at=now)
    for name, kind, content in declared:
        store_limits.check(len(name.version), limits.VERSION_LENGTH, f"the length of the version of {name.name}")
        item = db.execute(select(items).filter_by(codename=name.name)).first()
        if item and item.type != kind:
            raise StateError(f"{name.name} is a {item.type}, and cannot also be a {kind}")
        item = item or add(db, items, codename=name.name, type=kind)
        earlier = existing_version(db, name)
        if earlier and earlier.state != VersionState.READY:
            _replace(db, earlier, name, now)
        if not earlier or earlier.state != VersionState.READY:
            values = {"state": VersionState.UPLOADED, "content": content.dump(), "created_at": now}
            add(db, versions, item_id=item.id, batch_id=batch.id, version=name.version, **values)
    listed = [{"codename": name.name, "version": name.version, "type": kind} for name, kind, _ in declared]
    change(db, bundles, bundle_id, items=listed)
    return str(batch.id)


def existing_version(db: Connection, name: ItemName) -> Row | None:
    return db.execute(
        select(versions).join(items).where(items.c.codename == name.name, versions.c.version == name.version)
    ).first()


def move_versions(db: Connection, batch_id: str, state: VersionState) -> None:
    db.execute(update(versions).where(versions.c.batch_id == batch_id).values(state=state))


def wait_for_dependencies(db: Connection, bundle_id: str, batch_id: str, unmet: Sequence[str]) -> None:
    """It is built once they have been approved."""
    move_versions(db, batch_id, VersionState.WAITING_DEPENDENCIES)
    change(db, batches, batch_id, state=BatchState.WAITING_DEPENDENCIES)
    _end(db, bundle_id, BundleState.DONE, f"It waits until its dependencies are approved: {'; '.join(unmet)}", batch_id)


def add_blobs(db: Connection, sealed: Mapping[str, Sealed]) -> None:
    """One that another worker has sealed meanwhile stays as it is."""
    for digest in sealed.keys() - load_sealed(db, sealed).keys():
        add(db, blobs, digest=digest, sealed=sealed[digest].dump())


def complete(
    db: Connection, bundle_id: str, batch_id: str, built: Mapping[ItemName, tuple[str, Content]], notes: str, now: float
) -> None:
    """`built` has each new version's origin and content."""
    for version in (each for each in versions_in(db, batch_id) if each.name in built):
        origin, content = built[version.name]
        change(db, versions, version.id, state=VersionState.READY, origin=origin, content=content.dump())
        jobs.want_common_deltas(db, version._replace(content=content), now)
    open_batch(db, batch_id, now)
    _end(db, bundle_id, BundleState.DONE, notes, batch_id)
    record(db, now, SERVER, "built", ", ".join(str(each.name) for each in versions_in(db, batch_id)))


def adopt(db: Connection, batch_id: str, names: Collection[ItemName]) -> list[str]:
    """Bring into a batch the versions that its upload repeats, from batches that have come to nothing.

    An upload that is only a whole earlier batch again changes nothing. Returns a note for each version that stays out.
    """
    found = {name: row for name in names if (row := existing_version(db, name)) and row.batch_id != batch_id}
    earlier = {row.batch_id for row in found.values()}
    if len(earlier) == 1 and {each.name for each in versions_in(db, *earlier)} == set(names):
        return []
    is_used = (batches.c.state == BatchState.VALID) | (
        (batches.c.state != BatchState.INVALID) & batches.c.id.in_(select(campaigns.c.batch_id))
    )
    used = set(db.scalars(select(batches.c.id).where(batches.c.id.in_(earlier), is_used)))
    moved = [row.id for row in found.values() if row.batch_id not in used]
    db.execute(update(versions).where(versions.c.id.in_(moved)).values(batch_id=batch_id))
    return [
        f"{name} is in an earlier batch, and is rolled out with that"
        for name, row in found.items()
        if row.batch_id in used
    ]


def complete_as_repeat(db: Connection, bundle_id: str, batch_id: str, name: ItemName) -> None:
    """All that it has is there already. It gets the batch of the version with this name."""
    earlier = existing_version(db, name)
    assert earlier is not None
    db.execute(delete(batches).where(batches.c.id == batch_id))
    _end(db, bundle_id, BundleState.DONE, "The same has been uploaded before", earlier.batch_id)


def fail(db: Connection, bundle_id: str, error: str, now: float) -> None:
    """Mark an upload as failed. Its versions can be uploaded again."""
    if batch := db.execute(select(batches).where(batches.c.bundle_id == bundle_id)).first():
        move_versions(db, batch.id, VersionState.BUILD_FAILED)
        change(
            db,
            batches,
            batch.id,
            state=BatchState.BUILDING if batch.state == BatchState.BUILDING else BatchState.INVALID,
        )
    _end(db, bundle_id, BundleState.ERROR, error, "")
    record(db, now, SERVER, "failed to build", f"{find(db, bundles.c.id, bundle_id, 'bundle').file_name}: {error}")


def remove(db: Connection, bundle: Row) -> None:
    if bundle.state != BundleState.ERROR:
        raise StateError(f"only a bundle that has failed can be deleted, and this one is {bundle.state}")
    db.execute(delete(batches).where(batches.c.bundle_id == bundle.id))
    db.execute(delete(bundles).where(bundles.c.id == bundle.id))
    db.execute(delete(items).where(items.c.id.not_in(select(versions.c.item_id))))


def _replace(db: Connection, version: Row, name: ItemName, now: float) -> None:
    """Make way for a new upload of a version that has never been built."""
    if version.state == VersionState.WAITING_DEPENDENCIES:
        fail(db, find(db, batches.c.id, version.batch_id, "batch").bundle_id, f"a later upload has {name} too", now)
    elif version.state != VersionState.BUILD_FAILED:
        raise StateError(f"{name} is being built from another upload")
    db.execute(delete(versions).where(versions.c.id == version.id))


def _end(db: Connection, bundle_id: str, state: BundleState, build_info: str, batch_id: str) -> None:
    change(db, bundles, bundle_id, state=state, build_info=cut(build_info), batch_id=batch_id)
    jobs.finish(db, jobs.Kind.BUILD, bundle_id)
