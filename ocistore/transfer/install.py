"""Installing an image from any source. Every size, digest and diff_id is checked before the item appears."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from ocistore.errors import FormatError, IntegrityError, LimitError, UsageError, shown, step
from ocistore.formats.chunks import counted
from ocistore.formats.compression import decompressed
from ocistore.progress import Progress
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.store.items import Form, Image, Item, Layer, Record
from ocistore.store.layout import Kind
from ocistore.store.store import Store
from ocistore.store.unpack import unpack
from ocistore.store.writer import Writer
from ocistore.transfer.selection import Documents, Selection, select
from ocistore.transfer.source import Source


class ImportOptions(NamedTuple):
    platform: Platform | None = None
    all_platforms: bool = False
    keep_blobs: bool = False
    type: str | None = None
    first_layer_on_top: bool = False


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


def install(store: Store, source: Source, name: ItemName, options: ImportOptions) -> Item:
    selection = select(source, options.platform or Platform.host(), all_platforms=options.all_platforms)
    # Importing what is already there is how users repair it, so then nothing is taken on trust.
    twins = store.catalog.by_digest(source.root.digest)
    earlier = [item for item in twins if item.name == name]
    if any(image.kept_blobs for item in earlier for image in item.record.images):
        options = options._replace(keep_blobs=True)

    def build(writer: Writer) -> dict[ItemName, Record]:
        record = Importer(writer, source, options, store.progress).record(selection)
        return {name: _with_other_platforms(record, earlier[0].record) if earlier else record}

    with store.using(*earlier):
        (item,) = store.install(build, thorough=bool(twins))
    store.tidy()
    return item


def _with_other_platforms(record: Record, earlier: Record) -> Record:
    """Importing another platform of an installed image adds to the item."""
    images = {image.platform: image for image in (*earlier.images, *record.images)}
    return record._replace(images=tuple(images.values()))


class Importer:
    """Brings a source's images into a writer."""

    def __init__(self, writer: Writer, source: Source, options: ImportOptions, progress: Progress) -> None:
        self._writer, self._source, self._options, self._progress = writer, source, options, progress
        self._layers: dict[tuple[Digest, Digest], Layer] = {}

    def record(self, selection: Selection) -> Record:
        images = tuple(map(self._image, selection.images))
        indexes = tuple(map(self._writer.add_document, selection.indexes))
        return Record(self._options.type or "service", self._source.root.digest, indexes, images)

    def _image(self, documents: Documents) -> Image:
        blobs = documents.manifest.real_layers
        diff_ids = _diff_ids(documents, len(blobs))
        layers = []
        for number, (blob, diff_id) in enumerate(zip(blobs, diff_ids, strict=True), 1):
            with step(f"layer {number} of {len(blobs)} ({blob.digest.short})"):
                if (blob.digest, diff_id) not in self._layers:
                    self._layers[blob.digest, diff_id] = self._tar_layer(blob, diff_id)
                layers.append(self._layers[blob.digest, diff_id])
        stack = tuple(reversed(layers) if self._options.first_layer_on_top else layers)
        self._writer.content.tree(stack)  # Layers that do not merge are refused now, not at the first read.
        add = self._writer.add_document
        return Image(
            documents.platform,
            add(documents.manifest_bytes),
            add(documents.config_bytes),
            None if documents.item_config_bytes is None else add(documents.item_config_bytes),
            tuple(layers),
            stack,
            tuple(blob.digest for blob in blobs) if self._options.keep_blobs else (),
        )

    def _tar_layer(self, blob: Descriptor, diff_id: Digest) -> Layer:
        if not blob.is_tar:
            raise FormatError(f"its media type {shown(blob.media_type)} is not one that ocistore reads")
        writer = self._writer
        # A blob that is kept is unpacked even if the layer is stored: only that proves that it is this layer.
        index = None if self._options.keep_blobs else writer.stored_layer(diff_id)
        if index is None:
            with self._progress.task(f"layer {blob.digest.short}", blob.size) as advance:
                chunks = counted(self._blob(blob), advance)
                try:
                    index = unpack(writer, decompressed(chunks), diff_id)
                except FormatError as error:
                    if not isinstance(error, LimitError):
                        deque(chunks, maxlen=0)  # Damage on the way is the likelier cause, and the more useful to know.
                    raise
        return Layer(Form.TAR, diff_id, index.size)

    def _blob(self, blob: Descriptor) -> Iterator[bytes]:
        if not self._options.keep_blobs:
            return self._source.read(blob)
        if not self._writer.has(Kind.BLOB, blob.digest.raw, blob.size):
            self._writer.add_stream(Kind.BLOB, self._source.read(blob), blob.digest)
        if not self._writer.is_real:
            return self._source.read(blob)
        return self._writer.content.file_chunks(Kind.BLOB, blob.digest.raw)


def _diff_ids(documents: Documents, count: int) -> tuple[Digest, ...]:
    """One for each layer that is not the empty placeholder. A config may or may not list one for that."""
    diff_ids, layers = documents.config.diff_ids, documents.manifest.layers
    if len(diff_ids) == len(layers):
        return tuple(diff_id for diff_id, entry in zip(diff_ids, layers, strict=True) if entry.media_type != oci.EMPTY)
    if len(diff_ids) != count:
        raise IntegrityError(f"the manifest lists {count} layers, but the image config has {len(diff_ids)} diff_ids")
    return diff_ids
