"""Installing an image from any source, as one item."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ocistore.errors import UsageError
from ocistore.spec import components
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import Form, Image, Item, Record, Stack
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.bases import find_base
from ocistore.transfer.ingest.layers import LayerImporter, image_record, is_stored
from ocistore.transfer.ingest.selection import Documents, select
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.source import Source


def item_name(source: Source, text: str | None) -> ItemName:
    """The user's name for the item, with what it leaves out taken from the source."""
    if text and (name := ItemName.parse(text)).name != text:
        return name
    own = source.name()
    if text:
        return ItemName.parse(text, own.version if own else "latest")
    if own is None:
        raise UsageError("the image has no name of its own; give it one: ocistore import SOURCE NAME:VERSION")
    return own


class Plan:
    """An image whose documents have been read."""

    def __init__(self, store: Store, source: Source, name: ItemName, options: ImportOptions) -> None:
        self._store, self._source, self._name, self._options = store, source, name, options
        self.selection = select(source, options.platform or Platform.host(), all_platforms=options.all_platforms)
        installed = store.catalog.by_name(name)
        self._earlier = installed.record.images if installed and installed.record.digest == source.root.digest else ()
        self.bases: list[Item] = []
        """They must be in use while it is built."""
        self.shortcuts: dict[Digest, Callable[[Writer], Image]] = {}
        """For a manifest, a way to get its image without its layers."""

    @property
    def keeps_blobs(self) -> bool:
        return self._options.keep_blobs or any(image.kept_blobs for image in self._earlier)

    def needs(self, documents: Documents) -> tuple[list[Descriptor], list[Ref]]:
        """The layers that must be read, and the stored files that spare the others."""
        blobs, missing, present = documents.manifest.real_layers, [], []
        unnamed = {image.manifest: image.stack[-1] for image in self._earlier if _is_unnamed(image)}
        for blob, diff_id in zip(blobs, documents.diff_ids() or [None] * len(blobs), strict=True):
            ref = (Kind.LAYER, diff_id.raw) if diff_id and blob.is_tar else (Kind.BLOB, blob.digest.raw)
            if self.keeps_blobs:
                ref = Kind.BLOB, blob.digest.raw
            elif documents.digest in unnamed:
                ref = unnamed[documents.digest].ref
            if self._store.content.has_file(*ref):
                present.append(ref)
            else:
                missing.append(blob)
        return missing, present

    def install(self) -> Item:
        below = [self._base(documents, {}) for documents in self.selection.images]
        if self._options.base and not any(below):
            raise UsageError("--base is for an increment or a delta, and this image is neither")
        self.announce()
        return commit(self._store, self._name, self._source.root.digest, partial(self._build, below), self.bases)

    def announce(self) -> None:
        needs = [self.needs(documents) for documents in self.selection.images if documents.digest not in self.shortcuts]
        self._source.expect([blob for blobs, _ in needs for blob in blobs], [ref for _, refs in needs for ref in refs])

    def build(self, writer: Writer, alongside: Mapping[ItemName, Record]) -> Record:
        """As one of several items. An increment's base may be among those that have been built before it."""
        return self._build([self._base(documents, alongside) for documents in self.selection.images], writer)

    def _build(self, stacks: list[Stack], writer: Writer) -> Record:
        importer = LayerImporter(writer, self._source, self._store.progress, keep_blobs=self.keeps_blobs)

        def image(documents: Documents, below: Stack) -> Image:
            if documents.digest in self.shortcuts:
                return self.shortcuts[documents.digest](writer)
            return self._installed_firmware(writer, documents) or importer.image(
                documents, below, first_layer_on_top=self._options.first_layer_on_top
            )

        images = tuple(map(image, self.selection.images, stacks))
        indexes = tuple(map(writer.add_document, self.selection.indexes))
        return Record(self._options.type or self.selection.item_type, self._source.root.digest, indexes, images)

    def _installed_firmware(self, writer: Writer, documents: Documents) -> Image | None:
        for image in self._earlier:
            reusable = image.manifest == documents.digest and _is_unnamed(image) and not self.keeps_blobs
            if reusable and all(is_stored(writer, layer) for layer in image.stack):
                return image_record(writer, documents, image.layers, image.stack, image.content_digest)
        return None

    def _base(self, documents: Documents, alongside: Mapping[ItemName, Record]) -> Stack:
        layers = documents.manifest.real_layers
        if not layers or layers[0].media_type != components.INCREMENT:
            return ()
        for image in self._earlier:  # Importing it again must not need a base that has gone since.
            if image.manifest == documents.digest and image.base and not self._options.base:
                return image.base
        lineage = Lineage.read(documents.manifest.annotations)
        found = find_base(self._store, self._options.base, lineage, self._name, documents.platform, alongside=alongside)
        self.bases.append(found.item)
        return found.image.stack


def _is_unnamed(image: Image) -> bool:
    """A raw image, or what a delta made, is stored under a name that only its own item knows."""
    return any(layer.form in (Form.RAW, Form.TREE) for layer in image.layers)


def commit(
    store: Store, name: ItemName, digest: Digest, build: Callable[[Writer], Record], bases: Sequence[Item]
) -> Item:
    # Importing what is already there is how users repair it, so then nothing is taken on trust.
    twins = store.catalog.by_digest(digest)
    earlier = [item for item in twins if item.name == name]

    def records(writer: Writer) -> dict[ItemName, Record]:
        record = build(writer)
        # Importing another platform of an installed image adds to the item.
        images = {image.platform: image for item in earlier for image in item.record.images}
        images |= {image.platform: image for image in record.images}
        return {name: record._replace(images=tuple(images.values()))}

    with store.using(*earlier, *bases):
        (item,) = store.install(records, verify_stored=bool(twins))
    store.tidy()
    return item
