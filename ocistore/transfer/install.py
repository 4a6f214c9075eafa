"""Installing an image from any source, as one item."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ocistore.errors import UsageError
from ocistore.spec import components
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform
from ocistore.store.items import Item, Record, Stack
from ocistore.store.store import Store
from ocistore.store.writer import Writer
from ocistore.transfer.bases import find_base
from ocistore.transfer.importer import Importer
from ocistore.transfer.selection import Documents, select
from ocistore.transfer.source import Source


class ImportOptions(NamedTuple):
    platform: Platform | None = None
    all_platforms: bool = False
    keep_blobs: bool = False
    type: str | None = None
    first_layer_on_top: bool = False
    base: str | None = None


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
    plan = Plan(store, source, name, options)
    return commit(store, name, source.root.digest, plan.build, plan.bases)


class Plan:
    """An image whose documents have been read, and whose bases have been found."""

    def __init__(self, store: Store, source: Source, name: ItemName, options: ImportOptions) -> None:
        self._store, self._source, self._name, self._options = store, source, name, options
        self.selection = select(source, options.platform or Platform.host(), all_platforms=options.all_platforms)
        installed = store.catalog.by_name(name)
        self._earlier = installed.record.images if installed and installed.record.digest == source.root.digest else ()
        self.bases: list[Item] = []
        """They must be in use while it is built."""
        self._below = [self._base(documents) for documents in self.selection.images]
        if options.base and not self.bases:
            raise UsageError("--base is for an increment or a delta, and this image is neither")

    def build(self, writer: Writer) -> Record:
        keep_blobs = self._options.keep_blobs or any(image.kept_blobs for image in self._earlier)
        importer = Importer(writer, self._source, self._store.progress, keep_blobs=keep_blobs)
        images = tuple(
            importer.image(documents, below, first_layer_on_top=self._options.first_layer_on_top)
            for documents, below in zip(self.selection.images, self._below, strict=True)
        )
        indexes = tuple(map(writer.add_document, self.selection.indexes))
        return Record(self._options.type or self.selection.item_type, self._source.root.digest, indexes, images)

    def _base(self, documents: Documents) -> Stack:
        layers = documents.manifest.real_layers
        if not layers or layers[0].media_type != components.INCREMENT:
            return ()
        for image in self._earlier:  # Importing it again must not need a base that has gone since.
            if image.manifest == Digest.of(documents.manifest_bytes) and image.base and not self._options.base:
                return image.base
        lineage = Lineage.read(documents.manifest.annotations)
        found = find_base(self._store, self._options.base, lineage, self._name, documents.platform)
        self.bases.append(found.item)
        return found.image.stack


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
        (item,) = store.install(records, thorough=bool(twins))
    store.tidy()
    return item
