"""Installing from a registry: by a delta if one fits, else by the missing layers."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from ocistore.delta import wire
from ocistore.errors import IntegrityError, NoSpaceError, NotFoundError, OcistoreError
from ocistore.spec import oci
from ocistore.spec.components import Lineage
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.store.partials import delete_partials, downloaded
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.ingest.deltas import apply_delta, delta_base
from ocistore.transfer.ingest.image import Plan
from ocistore.transfer.ingest.selection import Documents
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.registry import RegistrySource


def pull(store: Store, source: RegistrySource, name: ItemName, options: ImportOptions) -> Item:
    """What has been downloaded is kept if it fails, so that the next try resumes."""
    plan = Plan(store, source, name, options)
    try:
        item = _by_deltas(store, source, plan, options)
    except OcistoreError as error:
        if type(error) is OcistoreError and source.downloads.have_grown():
            raise  # The link has given out, and the rest of the delta will cost less than the layers.
        store.progress.note(f"fetching the layers, since no delta could be used ({error})")
        source.downloads.discard()
        item, plan, source.streams = None, Plan(store, source, name, options), False
    item = item or _with_retries(source, plan.install)
    source.downloads.discard()
    delete_partials(
        store.settings, [blob.digest.hex for each in plan.selection.images for blob in each.manifest.layers]
    )
    return item


def _with_retries(source: RegistrySource, install: Callable[[], Item]) -> Item:
    while True:
        try:
            return install()
        except IntegrityError:
            if not source.had_bad_partial:  # A power cut can spoil what an earlier try left.
                raise
            source.had_bad_partial = False
        except NoSpaceError as error:
            if source.streams or not source.downloads.would_cover(error):
                raise
            source.downloads.discard()
            source.streams = True


def _by_deltas(store: Store, source: RegistrySource, plan: Plan, options: ImportOptions) -> Item | None:
    def rest(blob: Descriptor) -> int:
        return max(0, blob.size - downloaded(store.settings, blob.digest.hex))

    for documents in () if plan.keeps_blobs else plan.selection.images:
        # Only a service's delta can be proven against a manifest's digest.
        if source.registry.reference.digest and documents.manifest.is_component:
            continue
        missing = sum(map(rest, plan.needs(documents)[0]))
        offers = [offer for offer in (_offers(store, source, documents) if missing else ()) if rest(offer[0]) < missing]
        if offers:
            blob, holder = min(offers, key=lambda offer: rest(offer[0]))
            with store.using(holder):
                source.expect([blob], [])
            delta = DeltaSource(partial(source.read, blob), blob.size)
            base = delta_base(store, delta.header, None, delta.header.name, documents.platform)
            plan.bases.append(base.item)
            plan.shortcuts[documents.digest] = partial(
                apply_delta, store, delta, base, documents, options.first_layer_on_top
            )
    return plan.install() if plan.shortcuts else None


def _offers(store: Store, source: RegistrySource, documents: Documents) -> Iterator[tuple[Descriptor, Item]]:
    """Each delta to the image whose base is installed, with that base."""
    installed = {image.content_digest: item for item in store.catalog.items() for image in item.record.images}
    for entry in source.registry.referrers(documents.digest, wire.MEDIA_TYPE) if installed else ():
        if (base := Lineage.read(entry.annotations).base_digest) and base in installed:
            with suppress(NotFoundError):  # The registry has collected it.
                for blob in oci.parse_manifest(source.document(entry, "the delta's manifest")).layers[:1]:
                    yield blob, installed[base]
