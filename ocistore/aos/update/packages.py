"""The packages of protocols 4 to 6 as pending items: a service, a shared layer, or a component.

A delta may stand in for any of them. It has the same documents, and gives the one layer that is in the package.
"""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Protocol

from ocistore.aos.documents import ImageParts, record_of
from ocistore.aos.protocol.desired import DesiredItem
from ocistore.aos.update.fetcher import VerifiedPackage
from ocistore.aos.update.identity import shared_layers
from ocistore.errors import FormatError, IntegrityError, NotFoundError
from ocistore.formats.compression import inflating
from ocistore.formats.tar import BLOCK
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.store.records import Item, Layer, Record, chain_digest
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.deltas import Delta, PendingDelta
from ocistore.transfer.ingest.gate import ALREADY_ADMITTED
from ocistore.transfer.ingest.image import PendingImage
from ocistore.transfer.ingest.install import PendingItem
from ocistore.transfer.ingest.layers import LayerImporter
from ocistore.transfer.ingest.records import checked_stack, image_record, require_base
from ocistore.transfer.ingest.selection import Documents, index_of, select, select_manifest
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.files import Archive, document_in
from ocistore.transfer.sources.firmware import BareComponent, component_type
from ocistore.transfer.sources.oci_layout import BlobFiles, ManifestDirectory

StatedLayer = tuple[Descriptor, Digest | None]
"""A layer's blob, and its diff_id if that is stated."""


class SharedLayers:
    """The layer items that a service may lie on, by the digest of their blob: those installed, and those desired."""

    def __init__(self, store: Store, installed: Iterable[Item], desired: Iterable[DesiredItem]) -> None:
        self._desired = {item.digest: item.name for item in desired if item.type == "layer"}
        self._installed = {
            digest: (item, layer)
            for item in installed
            for digest, layer in shared_layers(store.content, item.record).items()
        }

    def __contains__(self, digest: Digest) -> bool:
        return digest in self._desired or digest in self._installed

    def items(self, digests: Iterable[Digest]) -> list[Item]:
        return [self._installed[digest][0] for digest in digests if digest in self._installed]

    def layer(self, digest: Digest, alongside: Mapping[ItemName, Record]) -> Layer:
        name = self._desired.get(digest)
        if name and name in alongside:
            return alongside[name].image.layers[0]
        if digest not in self._installed:
            raise NotFoundError(f"it needs the layer {digest}, which is not installed whole")
        return self._installed[digest][1]


def open_package(store: Store, item: DesiredItem, package: VerifiedPackage, shared: SharedLayers) -> PendingItem:
    if item.type == "component":
        media_type = component_type(package.file.read(0, BLOCK), is_increment=item.is_increment)
        source = BareComponent(package.file, Descriptor(media_type, package.digest, package.size))
        return PendingImage(store, source, item.name, ImportOptions(ALREADY_ADMITTED))
    files = Archive(inflating(package.file), "the package")
    try:
        if item.type == "layer":
            name = "metadata.json" if files.size("layer.json") is None and files.size("metadata.json") else "layer.json"
            blob = Descriptor.read(Fields.parse(document_in(files, name), name))
            return _PendingLayer(item, (blob, None), _Archived(store, files))
        (documents,) = select(ManifestDirectory(files, ""), Platform.host(), all_platforms=True).images
        return _PendingService(item.name, documents, _Archived(store, files), shared)
    finally:
        files.free_memory()


def open_delta(store: Store, item: DesiredItem, source: DeltaSource, shared: SharedLayers) -> PendingItem:
    if item.type == "component":
        return PendingDelta(store, source, item.name, ImportOptions(ALREADY_ADMITTED, type=item.type))
    (documents,) = select_manifest(source, source.header.manifest).images
    layers = _Patched(Delta(store, source, documents.platform))
    if item.type == "layer":
        return _PendingLayer(item, _stated_layers(documents)[0], layers)
    return _PendingService(item.name, documents, layers, shared)


class _Layers(Protocol):
    """Where the layers of a package come from."""

    bases: list[Item]

    def has(self, blob: Descriptor) -> bool:
        """Whether it has a layer that is not the package's first."""

    def store(self, writer: Writer, wanted: list[StatedLayer]) -> list[Layer]: ...


class _Archived:
    """The layers in a whole package, which is a tar."""

    def __init__(self, store: Store, files: Archive) -> None:
        self._progress, self._files, self._source = store.progress, files, BlobFiles(files, "")
        self.bases: list[Item] = []

    def has(self, blob: Descriptor) -> bool:
        return self._source.has(blob)

    def store(self, writer: Writer, wanted: list[StatedLayer]) -> list[Layer]:
        """Store the layers, in the tar's order: going back would mean inflating it again."""
        importer = LayerImporter(writer, self._source, self._progress)
        try:
            in_order = sorted(wanted, key=lambda each: self._files.place(self._source.file_of(each[0]) or "") or (0, 0))
            layers = {(blob.digest, diff_id): importer.layer(blob, diff_id) for blob, diff_id in in_order}
        finally:
            self._files.free_memory()
        return [layers[blob.digest, diff_id] for blob, diff_id in wanted]


class _Patched:
    """The one layer that a package's delta gives."""

    def __init__(self, delta: Delta) -> None:
        self._delta, self.bases = delta, [delta.base]

    def has(self, blob: Descriptor) -> bool:
        return False

    def store(self, writer: Writer, wanted: list[StatedLayer]) -> list[Layer]:
        return list(self._delta.tars(writer, tuple(diff_id or blob.digest for blob, diff_id in wanted)))


class _PendingLayer(PendingItem):
    """A shared layer. It comes with no documents, so they are made up."""

    def __init__(self, item: DesiredItem, stated: StatedLayer, layers: _Layers) -> None:
        if stated[0].digest != item.digest:
            raise IntegrityError(f"it should be the layer {item.digest}, but is {stated[0].digest}")
        self.name, self._stated, self._layers = item.name, stated, layers

    def bases(self) -> list[Item]:
        return self._layers.bases

    def build(self, writer: Writer, alongside: Mapping[ItemName, Record]) -> Record:
        blob, (layer,) = self._stated[0], self._layers.store(writer, [self._stated])
        return record_of(writer, "layer", [ImageParts(blob.platform, [(blob._replace(platform=None), layer)])])


class _PendingService(PendingItem):
    """A service. Its first layer is on top; those below are in the package, or are shared layers."""

    digest: Digest

    def __init__(self, name: ItemName, documents: Documents, layers: _Layers, shared: SharedLayers) -> None:
        self.name, self.digest = name, documents.digest
        self._documents, self._layers, self._shared = documents, layers, shared
        self._stated = _stated_layers(documents)
        self._below = {blob.digest for blob, _ in self._stated[1:] if not layers.has(blob)}
        self._below.discard(self._stated[0][0].digest)
        for digest in self._below:
            if digest not in shared:
                raise NotFoundError(f"it needs the layer {digest}, which is neither desired nor installed")

    def bases(self) -> list[Item]:
        return [*self._layers.bases, *self._shared.items(self._below)]

    def build(self, writer: Writer, alongside: Mapping[ItemName, Record]) -> Record:
        own = iter(self._layers.store(writer, [each for each in self._stated if each[0].digest not in self._below]))
        layers = tuple(
            self._shared_layer(writer, blob, diff_id, alongside) if blob.digest in self._below else next(own)
            for blob, diff_id in self._stated
        )
        stack = checked_stack(writer, (), layers[::-1])
        image = image_record(writer, self._documents, layers, stack, chain_digest(stack))
        return Record("service", self.digest, (writer.add_document(index_of(self._documents)),), (image,))

    def _shared_layer(
        self, writer: Writer, blob: Descriptor, diff_id: Digest | None, alongside: Mapping[ItemName, Record]
    ) -> Layer:
        layer = self._shared.layer(blob.digest, alongside)
        require_base(writer, [layer])
        if diff_id not in (None, layer.digest):
            raise IntegrityError(f"the diff_id of the layer {blob.digest} should be {diff_id}, but is not")
        return layer


def _stated_layers(documents: Documents) -> list[StatedLayer]:
    """A config may list only the first layer, and may give a blob's digest for its diff_id."""
    blobs, listed = documents.manifest.real_layers, documents.config.diff_ids
    if not blobs:
        raise FormatError("its manifest lists no layer")
    diff_ids = listed if len(listed) == len(blobs) else listed[:1]
    return [(blob, None if diff_id == blob.digest else diff_id) for blob, diff_id in zip_longest(blobs, diff_ids)]
