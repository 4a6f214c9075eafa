"""Installing from a registry: by a delta if one fits, else by the missing layers."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from ocistore.delta import wire
from ocistore.errors import NoSpaceError, NotFoundError, OcistoreError, may_pass
from ocistore.spec import oci
from ocistore.spec.components import Lineage
from ocistore.spec.oci import Descriptor
from ocistore.store.partials import delete_partials, downloaded
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.ingest.bases import NOTHING_ALONGSIDE
from ocistore.transfer.ingest.deltas import Delta, can_prove
from ocistore.transfer.ingest.image import PendingImage
from ocistore.transfer.ingest.install import install
from ocistore.transfer.ingest.selection import Documents
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.registry import BadResumeError, RegistrySource


def pull(store: Store, source: RegistrySource, image: PendingImage) -> Item:
    """Install an image from a registry. What has been downloaded is kept if it fails, so that the next try resumes."""
    item = _by_deltas(store, source, image) or _by_layers(store, source, image)
    source.downloads.discard()
    delete_partials(
        store.settings, [blob.digest.hex for each in image.selection.images for blob in each.manifest.layers]
    )
    return item


def choose_deltas(store: Store, source: RegistrySource, image: PendingImage) -> list[Descriptor]:
    """Give each platform the smallest delta that has its base here and is less than the layers.

    Returns their blobs, which are being downloaded.
    """
    chosen = []

    def rest(blob: Descriptor) -> int:
        return max(0, blob.size - downloaded(store.settings, blob.digest.hex))

    for documents in () if image.keeps_blobs else image.selection.images:
        if (source.registry.reference.digest or documents.is_verified) and not can_prove(documents):
            continue
        missing = sum(map(rest, image.needs(documents)[0]))
        offers = [offer for offer in (_offers(store, source, documents) if missing else ()) if rest(offer[0]) < missing]
        if offers:
            blob, base = min(offers, key=lambda offer: rest(offer[0]))
            with store.using(base):
                source.expect([blob], [])
            delta = DeltaSource(partial(source.read, blob), blob.size)
            image.deltas[documents.digest] = Delta(store, delta, documents.platform)
            chosen.append(blob)
    return chosen


def _by_deltas(store: Store, source: RegistrySource, image: PendingImage) -> Item | None:
    try:
        return _fetch_and_install(store, image) if choose_deltas(store, source, image) else None
    except OcistoreError as error:
        if may_pass(error) and source.downloads.have_grown():
            raise  # The link has given out, and the rest of the delta will cost less than the layers.
        store.progress.note(f"fetching the layers, since no delta could be used ({error})")
    source.downloads.discard()
    source.streams = False
    image.deltas.clear()
    return None


def _by_layers(store: Store, source: RegistrySource, image: PendingImage) -> Item:
    while True:
        try:
            return _fetch_and_install(store, image)
        except BadResumeError:
            continue
        except NoSpaceError as error:
            if source.streams or not source.downloads.would_cover(error):
                raise
            source.downloads.discard()
            source.streams = True


def _fetch_and_install(store: Store, image: PendingImage) -> Item:
    image.find_bases(NOTHING_ALONGSIDE)  # Nothing is downloaded for an increment whose base is missing.
    image.prefetch()
    return install(store, [image])[0]


def _offers(store: Store, source: RegistrySource, documents: Documents) -> Iterator[tuple[Descriptor, Item]]:
    """Each delta to the image whose base is installed, with that base."""
    for entry in source.referrers(documents.digest, wire.MEDIA_TYPE) if store.catalog.size() else ():
        base_digest = Lineage.read(entry.annotations).base_digest
        for base in store.catalog.by_content(base_digest)[:1] if base_digest else ():
            with suppress(NotFoundError):  # The registry has collected it.
                for blob in oci.parse_manifest(source.document(entry, "the delta's manifest")).layers[:1]:
                    yield blob, base
