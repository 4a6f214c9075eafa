"""Deleting the files among the blobs that no row needs."""

import time

from sqlalchemy import Connection, select

from ocistore.fleet.blobs.base import upload_name
from ocistore.fleet.database.tables import batches, blobs, bundles
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.rules.states import BatchState, BundleState

_UNCLAIMED = 6 * 3600
"""How old a file must be before it is deleted for having no row. Until then a job or a backup may need it."""


def needed_files(db: Connection) -> set[str]:
    """The names of the sealed blobs, and of the uploads that are yet to be built."""
    waiting = select(batches.c.bundle_id).where(batches.c.state == BatchState.WAITING_DEPENDENCIES)
    unbuilt = select(bundles.c.id).where(
        bundles.c.state.in_((BundleState.UPLOADED, BundleState.BUILDING)) | bundles.c.id.in_(waiting)
    )
    return {
        *map(upload_name, db.scalars(unbuilt)),
        *(f"sealed/{each['name']}" for each in db.scalars(select(blobs.c.sealed))),
    }


def sweep_blobs(fleet: Fleet) -> None:
    """Delete uploads that have been built, and what a killed job has left."""
    with fleet.database.reading() as db:
        needed = needed_files(db)
    for name, written_at in list(fleet.blobs.names()):
        if name not in needed and time.time() > written_at + _UNCLAIMED:
            fleet.blobs.delete(name)
