"""An OCI image from any source, as a pending item."""

from collections.abc import Mapping

from ocistore.spec import components
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.store.health.damage import known_damage
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import Form, Image, Item, Record, Stack
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.bases import BaseQuery, base_of_increment, installed_base
from ocistore.transfer.ingest.deltas import Delta
from ocistore.transfer.ingest.install import PendingItem
from ocistore.transfer.ingest.layers import LayerImporter
from ocistore.transfer.ingest.records import reuse_image
from ocistore.transfer.ingest.selection import Documents, select
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.source import Source


class PendingImage(PendingItem):
    """An image whose platforms have been chosen. Each is built from its layers, or from a delta if it is given one."""

    digest: Digest

    def __init__(self, store: Store, source: Source, name: ItemName, options: ImportOptions) -> None:
        self._store, self._source, self.name, self._options = store, source, name, options
        self.digest = source.root.digest
        installed = store.catalog.by_name(name)
        earlier = installed.record.images if installed and installed.record.digest == self.digest else ()
        self._earlier = {image.manifest: image for image in earlier}
        """What an earlier install made of the same image."""
        to_mend = self._earlier.keys() if installed and installed.id in known_damage(store.catalog) else ()
        platform = options.platform or Platform.host()
        selection = select(source, platform, all_platforms=options.all_platforms, also=to_mend)
        self.selection = options.gate.admit(source, selection)
        self.keeps_blobs = options.keep_blobs or any(image.kept_blobs for image in earlier)
        self.deltas: dict[Digest, Delta] = {}
        """By the digest of the manifest that each gives."""
        self._below: dict[Digest, Stack] = {}
        self.increments = [documents for documents in self.selection.images if _is_increment(documents)]
        self._bases = [base for each in self.increments for base in installed_base(store, self._query(each))]

    def bases(self) -> list[Item]:
        return [*self._bases, *(delta.base for delta in self.deltas.values())]

    def needs(self, documents: Documents) -> tuple[list[Descriptor], list[Ref]]:
        """The layers that must be read, and the stored files that spare the others."""
        blobs, missing, present = documents.manifest.real_layers, [], []
        for blob, diff_id in zip(blobs, documents.diff_ids() or [None] * len(blobs), strict=True):
            if firmware := self._earlier_firmware(documents):
                ref = firmware.stack[-1].ref
            elif diff_id and blob.is_tar and not self.keeps_blobs:
                ref = Kind.LAYER, diff_id.raw
            else:
                ref = Kind.BLOB, blob.digest.raw
            if self._store.content.has_file(*ref):
                present.append(ref)
            else:
                missing.append(blob)
        return missing, present

    def prefetch(self) -> None:
        """Tell the source which layers will be read, so that it can start to download them."""
        needs = [self.needs(documents) for documents in self.selection.images if documents.digest not in self.deltas]
        with self._store.using(*self.bases()):  # Downloads evict.
            self._source.expect([blob for blobs, _ in needs for blob in blobs], [r for _, refs in needs for r in refs])

    def find_bases(self, alongside: Mapping[ItemName, Record]) -> None:
        """Settle what lies under each increment, or fail."""
        for documents in self.increments:
            earlier = self._earlier.get(documents.digest)
            if earlier and earlier.base and not self._options.base:  # Its base's name may have gone since.
                self._below[documents.digest] = earlier.base
            elif documents.digest not in {*self._below, *self.deltas}:
                self._below[documents.digest] = base_of_increment(self._store, self._query(documents), alongside)

    def build(self, writer: Writer, alongside: Mapping[ItemName, Record]) -> Record:
        self.find_bases(alongside)
        importer = LayerImporter(writer, self._source, self._store.progress, keep_blobs=self.keeps_blobs)
        images = tuple(self._image(writer, importer, documents) for documents in self.selection.images)
        indexes = tuple(map(writer.add_document, self.selection.indexes))
        return Record(self._options.type or self.selection.item_type, self.digest, indexes, images)

    def _image(self, writer: Writer, importer: LayerImporter, documents: Documents) -> Image:
        on_top = self._options.first_layer_on_top
        if delta := self.deltas.get(documents.digest):
            return delta.image(writer, documents, first_layer_on_top=on_top)
        return reuse_image(writer, documents, self._earlier_firmware(documents)) or importer.image(
            documents, self._below.get(documents.digest, ()), first_layer_on_top=on_top
        )

    def _earlier_firmware(self, documents: Documents) -> Image | None:
        """A raw image, or what a delta made, is stored under a digest that only the installed item knows."""
        image = None if self.keeps_blobs else self._earlier.get(documents.digest)
        if image and documents.is_verified and not image.signatures:  # A delta may have made it of anything.
            return None
        return image if image and any(layer.form in (Form.RAW, Form.TREE) for layer in image.layers) else None

    def _query(self, documents: Documents) -> BaseQuery:
        return BaseQuery(
            self._options.base, Lineage.read(documents.manifest.annotations), self.name, documents.platform
        )


def _is_increment(documents: Documents) -> bool:
    return any(layer.media_type == components.INCREMENT for layer in documents.manifest.real_layers[:1])
