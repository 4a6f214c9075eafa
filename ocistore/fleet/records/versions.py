"""Items' versions, and the sealed blobs that they are made of."""

from collections.abc import Iterable

from sqlalchemy import ColumnElement, Connection, Select, select

from ocistore.fleet.database.tables import batches, blobs, items, versions
from ocistore.fleet.documents import Content, Sealed
from ocistore.fleet.records.rows import batched
from ocistore.fleet.rules.batches import Version
from ocistore.fleet.rules.states import BatchState, VersionState

IS_READY = versions.c.state == VersionState.READY
ITEM_NAME = items.c.codename.concat(":").concat(versions.c.version)


def load_versions(db: Connection, *conditions: ColumnElement[bool]) -> list[Version]:
    """The oldest first."""
    query = select(versions, items.c.codename, items.c.type).join(items).where(*conditions)
    return [
        Version(row.id, row.item_id, row.codename, row.type, row.version, row.batch_id, Content.load(row.content))
        for row in db.execute(query.order_by(versions.c.created_at, items.c.codename))
    ]


def versions_in(db: Connection, batch_id: str) -> list[Version]:
    return load_versions(db, versions.c.batch_id == batch_id)


def accepted_versions(db: Connection) -> list[Version]:
    return load_versions(
        db, IS_READY, versions.c.batch_id.in_(select(batches.c.id).where(batches.c.state == BatchState.VALID))
    )


def load_sealed(db: Connection, digests: Iterable[str]) -> dict[str, Sealed]:
    rows = (row for part in batched(digests) for row in db.execute(select(blobs).where(blobs.c.digest.in_(part))))
    return {row.digest: Sealed.load(row.sealed) for row in rows}


def batches_naming(text: str) -> Select[str]:
    """The ids of the batches that have a version with this text in its `CODENAME:VERSION`."""
    return select(versions.c.batch_id).join(items).where(ITEM_NAME.icontains(text, autoescape=True))
