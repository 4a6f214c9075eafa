"""Making the delta that leads a unit from one version to one image of another."""

import tempfile
from functools import partial

from ocistore.delta import wire
from ocistore.delta.maker import counterpart, write_delta
from ocistore.fleet.building.build_store import BuildStore
from ocistore.fleet.database.tables import deltas, versions
from ocistore.fleet.records import jobs
from ocistore.fleet.records.bundles import add_blobs
from ocistore.fleet.records.rows import change, find
from ocistore.fleet.records.versions import load_sealed, load_versions
from ocistore.formats.chunks import file_chunks
from ocistore.transfer.export.image import Blob


def make_delta(work: BuildStore, delta_id: str) -> None:
    """One that is no smaller than the blobs which its base lacks is not kept."""
    with work.fleet.database.reading() as db:
        row = find(db, deltas.c.id, delta_id, "delta")
        (base,), (version,) = (load_versions(db, versions.c.id == each) for each in (row.base_id, row.version_id))
        needed = next(set(each.blobs) for each in version.content.images if each.manifest == row.manifest)
        lacking = needed.difference([row.manifest], *(each.blobs for each in base.content.images))
        whole = sum(each.plain_size for each in load_sealed(db, lacking).values())
    old, new = work.fetch(base), work.fetch(version)
    image = next(each for each in new.record.images if each.manifest == row.manifest)
    with work.store.using(old, new), tempfile.TemporaryFile(dir=work.directory) as file:
        write_delta(work.store, old, new, image, file)
        file.flush()
        delta = Blob.measured(wire.MEDIA_TYPE, partial(file_chunks, file.fileno(), 0, file.tell()))
        if is_kept := delta.descriptor.size < whole:
            work.seal([delta])
    with work.fleet.database.writing() as db:
        add_blobs(db, work.sealed)
        if is_kept:
            change(
                db,
                deltas,
                delta_id,
                digest=delta.descriptor.digest,
                saving=whole - delta.descriptor.size,
                base_content=counterpart(old, image).content_digest,
            )
        jobs.end_delta(db, delta_id)
