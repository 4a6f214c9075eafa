"""Installing an item from a delta."""

from ocistore.delta import wire
from ocistore.delta.applier import Applier
from ocistore.delta.base import Base, payload_of
from ocistore.formats.chunks import counted
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform
from ocistore.store.records import Image, Item, Record, chain_digest
from ocistore.store.store import Store
from ocistore.store.verify import verify
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.bases import Found, find_base
from ocistore.transfer.ingest.image import commit
from ocistore.transfer.ingest.layers import image_record, require_base
from ocistore.transfer.ingest.selection import Documents, select_manifest
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource


def install_delta(store: Store, delta: DeltaSource, name: ItemName, options: ImportOptions) -> Item:
    header = delta.header
    selection = select_manifest(delta, header.manifest)
    (documents,) = selection.images
    installed = store.catalog.by_name(name)
    if (
        installed
        and header.manifest in (image.manifest for image in installed.record.images)
        and not verify(store, [installed])
    ):
        return store.catalog.add(name, installed.record)  # Its base may have gone since.
    base = delta_base(store, header, options.base, name, documents.platform)

    def build(writer: Writer) -> Record:
        image = apply_delta(store, delta, base, documents, header.first_layer_on_top, writer)
        indexes = tuple(map(writer.add_document, selection.indexes))
        return Record(options.type or header.type, header.root, indexes, (image,))

    return commit(store, name, header.root, build, [base.item])


def delta_base(
    store: Store, header: wire.Header, chosen: str | None, name: ItemName, platform: Platform | None
) -> Found:
    # An increment may stand for a service's content, but has none of its tars.
    return find_base(
        store, chosen, header.lineage, name, platform, lambda image: payload_of(image) is header.base_payload
    )


def apply_delta(
    store: Store, delta: DeltaSource, base: Found, documents: Documents, first_layer_on_top: bool, writer: Writer
) -> Image:
    """The image that `documents` describe. A service is proven against them; a component, against the delta."""
    with store.progress.task(f"delta from {base.item.name}", delta.size) as advance:
        header, stream = wire.reading(counted(delta.chunks(), advance))
        applier = Applier(writer, Base(writer.content, base.image), stream)
        is_service = all(layer.is_tar for layer in documents.manifest.real_layers)
        if is_service != (header.payload is wire.Payload.TARS):
            raise wire.damaged("its payload is not of the kind that the manifest describes")
        if is_service:
            layers = applier.tars(documents.diff_ids())
            require_base(writer, set(layers).intersection(base.image.stack))
            stack = layers[::-1] if first_layer_on_top else layers
            writer.content.tree(stack)
            content_digest = chain_digest(stack)
        else:
            stack = applier.component(header.payload, base.image.stack)
            layers, content_digest = stack[-1:], header.lineage.result or chain_digest(stack)
        wire.read_end(stream)
    return image_record(writer, documents, layers, stack, content_digest)
