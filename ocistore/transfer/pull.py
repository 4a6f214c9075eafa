"""Installing from a registry: by a delta if one fits, else by the missing layers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from ocistore.delta import wire
from ocistore.errors import IntegrityError, NoSpaceError, NotFoundError, OcistoreError
from ocistore.registry.client import Registry
from ocistore.spec import oci
from ocistore.spec.components import Lineage
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.store.items import Item
from ocistore.store.layout import Kind, Ref
from ocistore.store.partials import delete_partials, downloaded
from ocistore.store.store import Store
from ocistore.transfer.deltas import DeltaSource, apply_delta, delta_base
from ocistore.transfer.downloads import Downloads, Wanted
from ocistore.transfer.install import ImportOptions, Plan
from ocistore.transfer.selection import Documents
from ocistore.transfer.source import Source


class RegistrySource(Source):
    def __init__(self, store: Store, registry: Registry, downloads: Downloads, root: Descriptor | None = None) -> None:
        self._store, self.registry, self.downloads = store, registry, downloads
        self.root = root or registry.manifest(registry.reference.target)
        self.streams = False
        """Whether layers go straight into the store, for want of room to keep them meanwhile."""
        self.had_bad_partial = False

    def name(self) -> ItemName:
        return ItemName.from_reference(str(self.registry.reference))

    def expect(self, blobs: list[Descriptor], keep: list[Ref]) -> None:
        wanted = [
            Wanted(each.digest.hex, each.size, partial(self.registry.blob, each), each.digest.short) for each in blobs
        ]
        try:
            self.downloads.start(() if self.streams else wanted, keep)
        except NoSpaceError:
            self.streams = True

    def read(self, descriptor: Descriptor) -> Iterator[bytes]:
        try:
            yield from super().read(descriptor)
        except IntegrityError:
            download = self.downloads.get(descriptor.digest.hex)
            self.had_bad_partial |= bool(download and download.resumed_at)
            self.downloads.discard([descriptor.digest.hex])
            raise

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        if download := self.downloads.get(descriptor.digest.hex):
            return download.chunks()
        if "json" in descriptor.media_type and self._store.content.is_sound(Kind.BLOB, descriptor.digest.raw):
            with suppress(IntegrityError):  # It has just been collected.
                return [self._store.content.document(descriptor.digest)]
        if descriptor.media_type in (*oci.INDEX_TYPES, *oci.MANIFEST_TYPES):
            return [self.registry.manifest(descriptor.digest).data or b""]
        return self.registry.blob(descriptor)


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
    item = item or _persevering(source, plan.install)
    source.downloads.discard()
    delete_partials(
        store.settings, [blob.digest.hex for each in plan.selection.images for blob in each.manifest.layers]
    )
    return item


def _persevering(source: RegistrySource, install: Callable[[], Item]) -> Item:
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
