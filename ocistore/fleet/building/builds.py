"""Building an upload: each of its items becomes an OCI index whose blobs are sealed."""

import hashlib
import os
import re
import time
from collections.abc import Sequence
from contextlib import chdir

from sqlalchemy import Connection, select

from ocistore.aos.deployment.config import BundleItem, parse_bundle_config
from ocistore.aos.deployment.importer import import_bundle
from ocistore.aos.deployment.signature import CONFIG
from ocistore.errors import NotFoundError, OcistoreError, StateError, UsageError
from ocistore.fleet.blobs.base import upload_name
from ocistore.fleet.building.build_store import BuildStore
from ocistore.fleet.database.tables import bundles as bundle_rows
from ocistore.fleet.database.tables import items as item_rows
from ocistore.fleet.documents import BuiltImage, Content, Need
from ocistore.fleet.records import bundles, jobs
from ocistore.fleet.records.bundles import Declared
from ocistore.fleet.records.rows import Row, change, find
from ocistore.fleet.records.versions import accepted_versions, versions_in
from ocistore.fleet.rules.batches import Version, unmet_needs
from ocistore.fleet.rules.states import BundleState, VersionState
from ocistore.spec import components, oci
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import AOS
from ocistore.spec.versions import version_key
from ocistore.store.records import Item
from ocistore.transfer.export.image import Blob, ExportedImage
from ocistore.transfer.ingest.command import import_local
from ocistore.transfer.ingest.gate import Gate
from ocistore.transfer.location import Location
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.files import Files, document_in
from ocistore.transfer.sources.local import open_local
from ocistore.transfer.sources.source import Source


def build(work: BuildStore, bundle_id: str) -> None:
    """Build an upload into sealed versions. It may have been begun before, and be cut off at any step."""
    with work.fleet.database.writing() as db:
        _require_unfinished(db, bundle_id)
        bundle = find(db, bundle_rows.c.id, bundle_id, "bundle")
        change(db, bundle_rows, bundle_id, state=BundleState.BUILDING)
    gate = Gate(work.fleet.start.image_keys(), work, gathers=True)
    options = ImportOptions(all_platforms=True, keep_blobs=True, type=bundle.item_type or None, gate=gate)
    # Its name may give an image's. Messages show it too, and should show no path of the server's.
    name = re.sub(r"[^\w.+-]", "_", bundle.file_name, flags=re.ASCII).lstrip(".-")[-100:] or "upload"
    os.mkdir(inbox := f"{work.directory}/inbox")
    work.fleet.blobs.fetch(upload_name(bundle_id), f"{inbox}/{name}")
    with chdir(inbox), open_local(work.store, Location("", name), options) as source:
        if isinstance(source, Source):
            _build_images(work, bundle, source, options)
        else:
            _build_bundle(work, bundle, source, options)


def _build_images(work: BuildStore, bundle: Row, source: Source, options: ImportOptions) -> None:
    item, own = bundle.item or None, source.name()
    if item is None and own and "/" in own.name and not source.further_images():
        item = own.name.rpartition("/")[2]
    try:
        items = import_local(work.store, source, item, options)
    except (NotFoundError, StateError):  # It may be an increment or a delta, which needs its base.
        if not (name := ItemName.parse(item, own.version if own else "latest") if item else own):
            raise
        _fetch_base(work, name)
        items = import_local(work.store, source, item, options)
    declared = [
        Declared(
            item.name,
            item.record.type,
            Content(images=tuple(BuiltImage(platform=each.platform) for each in item.record.images)),
        )
        for item in items
    ]
    with work.fleet.database.writing() as db:
        _require_unfinished(db, bundle.id)
        batch_id = bundles.declare(db, bundle.id, declared, time.time())
    _seal_all(work, bundle, batch_id, items)


def _build_bundle(work: BuildStore, bundle: Row, files: Files, options: ImportOptions) -> None:
    if bundle.item:
        raise UsageError("a deployment bundle names its own items")
    options.gate.admit_unsigned(AOS, "a deployment bundle")  # Before it can wait for what it depends on.
    stated, _ = parse_bundle_config(document_in(files, CONFIG))
    declared = list(map(_declared, stated))
    own = [
        Version(str(each.name), "", each.name.name, each.type, each.name.version, "", each.content) for each in declared
    ]
    with work.fleet.database.writing() as db:
        _require_unfinished(db, bundle.id)
        batch_id, accepted = bundles.declare(db, bundle.id, declared, time.time()), accepted_versions(db)
        if unmet := unmet_needs(own, accepted):
            bundles.wait_for_dependencies(db, bundle.id, batch_id, unmet)
            return
        bundles.move_versions(db, batch_id, VersionState.BUILDING)
    names = {each.name for each in own}
    for need in (need for each in own for need in each.content.needs):
        if meeting := [each for each in accepted if each.meets(need) and each.name not in names]:
            work.fetch(max(meeting, key=lambda each: version_key(each.version)))
    for each in stated:
        if any(image.media_type == components.INCREMENT for image in each.images):
            _fetch_base(work, each.name)
    _seal_all(work, bundle, batch_id, import_bundle(work.store, files, options))  # Its uploader vouches for it.


def _declared(item: BundleItem) -> Declared:
    needs = tuple(
        Need(codename=each.name, type=each.type, versions=each.versions, with_prereleases=each.with_prereleases)
        for each in item.dependencies
    )
    images = tuple(BuiltImage(platform=each.platform) for each in item.images)
    return Declared(item.name, item.type, Content(images=images, needs=needs))


def _fetch_base(work: BuildStore, name: ItemName) -> None:
    with work.fleet.database.reading() as db:
        item_id = db.scalar(select(item_rows.c.id).where(item_rows.c.codename == name.name))
    if item_id:
        work.fetch_below(item_id, name.version)


def _seal_all(work: BuildStore, bundle: Row, batch_id: str, items: Sequence[Item]) -> None:
    with work.fleet.database.writing() as db:
        _require_unfinished(db, bundle.id)
        new = {each.name: each.content.needs for each in versions_in(db, batch_id)}
        for item in items:
            _require_unchanged(db, item, is_new=item.name in new)
        bundles.move_versions(db, batch_id, VersionState.PROCESSING)
    built = {item.name: (_origin(item), _sealed(work, item, new[item.name])) for item in items if item.name in new}
    with work.fleet.database.writing() as db:
        _require_unfinished(db, bundle.id)
        bundles.add_blobs(db, work.sealed)
        notes = work.notes + bundles.adopt(db, batch_id, [item.name for item in items])
        if versions_in(db, batch_id):
            bundles.complete(db, bundle.id, batch_id, built, "; ".join(notes), time.time())
        else:
            bundles.complete_as_repeat(db, bundle.id, batch_id, items[0].name)


def _require_unfinished(db: Connection, bundle_id: str) -> None:
    """A server that was taken for dead may still have a worker."""
    if not jobs.is_queued(db, jobs.Kind.BUILD, bundle_id):
        raise OcistoreError("another server has built it")


def _require_unchanged(db: Connection, item: Item, *, is_new: bool) -> None:
    """A stock unit compares items by their versions alone, and what has been approved must stay what it was."""
    if not is_new and (earlier := bundles.existing_version(db, item.name)) and earlier.origin != _origin(item):
        raise StateError(f"{item.name} has been uploaded with other content; give this a new version")


def _origin(item: Item) -> str:
    """It does not depend on how the layers were compressed."""
    parts = sorted(f"{each.content_digest} {each.config} {each.item_config}" for each in item.record.images)
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()


def _sealed(work: BuildStore, item: Item, needs: tuple[Need, ...]) -> Content:
    store, image = work.store, item.record.image
    with store.using(item), ExportedImage(store, item, item.record.images, for_fleet=True) as exported:
        index = Blob.of(oci.index_bytes(exported.manifests), oci.INDEX)
        manifests = [Blob.of(each.data or b"", each.media_type) for each in exported.manifests]
        work.seal([index, *manifests, *exported.blobs.values()])
        images = tuple(_built_image(each, exported) for each in exported.manifests)
    config = store.content.item_config(image)
    types = {each.name.name: each.record.type for each in store.catalog.items()}
    return Content(
        images=images,
        needs=tuple(each.model_copy(update={"type": types.get(each.codename, each.type)}) for each in needs),
        index=index.descriptor.digest,
        is_increment=any(each.base for each in item.record.images),
        runtimes=config.runtimes,
        instances=config.instances.number,
        priority=config.instances.priority,
        labels=config.instances.labels,
    )


def _built_image(entry: Descriptor, exported: ExportedImage) -> BuiltImage:
    manifest = oci.parse_manifest(entry.data or b"")
    listed = manifest.config, *filter(None, [manifest.item_config]), *manifest.layers
    parts = {each.digest: each.size for each in (entry, *(each for each in listed if each.digest in exported.blobs))}
    return BuiltImage(platform=entry.platform, manifest=entry.digest, blobs=tuple(parts), size=sum(parts.values()))
