"""What is in the verified packages of protocols 4 to 6: a service, a shared layer, or a component."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from ocistore.aos.documents import ImageParts, record_of
from ocistore.aos.protocol.desired import DesiredItem
from ocistore.aos.update.fetcher import Delivered
from ocistore.errors import FormatError, IntegrityError, NotFoundError
from ocistore.formats.chunks import Rewinding, all_chunks
from ocistore.formats.compression import MAGIC_SIZE, codec_of, decompressed
from ocistore.formats.tar import BLOCK
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.store.layout import Kind
from ocistore.store.records import Image, Item, Layer, Record, chain_digest
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.image import Plan
from ocistore.transfer.ingest.layers import LayerImporter, image_record, require_base
from ocistore.transfer.ingest.selection import Documents, select
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.files import Archive, Files, document_in
from ocistore.transfer.sources.firmware import BareComponent, component_type
from ocistore.transfer.sources.oci_layout import BlobFiles, ManifestDirectory
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import Reader


class Ready(NamedTuple):
    """An item that can be installed now."""

    build: Callable[[Writer, Mapping[ItemName, Record]], Record]
    """It is also given the items that have been built before it."""
    bases: Iterable[Item] = ()
    """They must be in use while it is built."""


class SharedLayers:
    """The layer items, by the digest of their blob. Those of an update are added as they are built."""

    def __init__(self, store: Store, entries: Iterable[DesiredItem]) -> None:
        self.desired = {entry.digest for entry in entries}
        self.installed: dict[Digest, Item] = {}
        self.layers: dict[Digest, Layer] = {}
        self.held_by: set[tuple[Digest, int]] = set()
        """Each digest with the id of each item that has it."""
        for item in store.catalog.items():
            if item.record.type == "layer" and store.content.is_intact(Kind.BLOB, item.record.image.manifest.raw):
                blobs = oci.parse_manifest(store.content.document(item.record.image.manifest)).real_layers
                for blob, layer in zip(blobs, item.record.image.layers, strict=False):
                    self.installed[blob.digest], self.layers[blob.digest] = item, layer
                    self.held_by.add((blob.digest, item.id))


def open_package(store: Store, entry: DesiredItem, package: Delivered, shared: SharedLayers) -> Ready:
    """Layers must be built before the services that list them."""
    if entry.type == "component":
        media_type = component_type(package.file.read(0, BLOCK), is_increment=entry.is_increment)
        source = BareComponent(package.file, Descriptor(media_type, package.digest, package.size))
        return Ready(Plan(store, source, entry.name, ImportOptions()).build)
    files = Archive(inflating(package.file), "the package")
    if entry.type == "layer":
        blob = _layer_blob(files, entry)
        return Ready(lambda writer, _: _layer(store, files, blob, shared, writer))
    service = ManifestDirectory(files, "")
    selection = select(service, Platform.host(), all_platforms=True)
    (documents,) = selection.images
    blobs = documents.manifest.real_layers
    for blob in blobs[1:]:
        if not (service.has(blob) or blob.digest in shared.layers or blob.digest in shared.desired):
            raise NotFoundError(f"it needs the layer {blob.digest}, which is neither desired nor installed")

    def build(writer: Writer, _alongside: object) -> Record:
        image = _service_image(writer, LayerImporter(writer, service, store.progress), service, documents, shared)
        return Record("service", service.root.digest, tuple(map(writer.add_document, selection.indexes)), (image,))

    return Ready(build, [shared.installed[blob.digest] for blob in blobs if blob.digest in shared.installed])


def inflating(file: Reader) -> Reader:
    return Rewinding(lambda: decompressed(all_chunks(file))) if codec_of(file.read(0, MAGIC_SIZE)) else file


def _service_image(
    writer: Writer, importer: LayerImporter, source: Source, documents: Documents, shared: SharedLayers
) -> Image:
    blobs, stated, layers = documents.manifest.real_layers, documents.config.diff_ids, []
    if not blobs:
        raise FormatError("its manifest lists no layer")
    for number, blob in enumerate(blobs):
        # A config may list only the service's own layer, and may give a blob's digest for its diff_id.
        is_listed = len(stated) == len(blobs) or (stated and not number)
        diff_id = stated[number] if is_listed and stated[number] != blob.digest else None
        if source.has(blob) or not number:
            layers.append(importer.layer(blob, diff_id))
        else:
            layers.append(shared.layers[blob.digest])
            require_base(writer, layers[-1:])
            if diff_id not in (None, layers[-1].digest):
                raise IntegrityError(f"the diff_id of the layer {blob.digest} should be {diff_id}, but is not")
    stack = importer.stack((), tuple(reversed(layers)))
    return image_record(writer, documents, tuple(layers), stack, chain_digest(stack))


def _layer_blob(files: Files, entry: DesiredItem) -> Descriptor:
    name = "metadata.json" if files.size("layer.json") is None and files.size("metadata.json") else "layer.json"
    blob = Descriptor.read(Fields.parse(document_in(files, name), name))
    if blob.digest != entry.digest:
        raise IntegrityError(f"it should be the layer {entry.digest}, but is {blob.digest}")
    return blob


def _layer(store: Store, files: Files, blob: Descriptor, shared: SharedLayers, writer: Writer) -> Record:
    layer = shared.layers[blob.digest] = LayerImporter(writer, BlobFiles(files, ""), store.progress).layer(blob, None)
    return record_of(writer, "layer", [ImageParts(blob.platform, [(blob._replace(platform=None), layer)])])
