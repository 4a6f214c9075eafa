"""Making a delta, in which only the changed bytes of changed files travel."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import BinaryIO

from ocistore.delta import wire
from ocistore.delta.base import NEW, PATCHED, SAME, Base, entries_of, payload_of
from ocistore.delta.listing import encode_listing, tree_digest
from ocistore.delta.matching import Matcher
from ocistore.delta.patch import write_patch
from ocistore.delta.wire import Payload, Sink, number
from ocistore.errors import UsageError
from ocistore.formats.chunks import counted, verified
from ocistore.formats.pax import Extents
from ocistore.spec import limits, oci
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.signatures import carried
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.reader import ContentStore
from ocistore.store.records import Image, Item
from ocistore.store.store import Store
from ocistore.tree.entry import Entry


def counterpart(old: Item, image: Image) -> Image:
    """The old item's image for the same platform."""
    return next((other for other in old.record.images if other.platform == image.platform), old.record.image)


def lineage_of(old: Item, image: Image) -> Lineage:
    return Lineage(counterpart(old, image).content_digest, str(old.name), image.content_digest)


def write_delta(
    store: Store, old: Item, new: Item, image: Image, file: BinaryIO, package: Digest | None = None
) -> None:
    """Write the delta that gives `image`, which is one of the new item's. Both items must be in use.

    `package` is the digest of the Aos package that it stands in for.
    """
    content, payload, base = store.content, payload_of(image), counterpart(old, image)
    diff_ids = tuple(layer.digest for layer in image.layers)
    if payload is Payload.TARS and oci.ImageConfig.parse(content.document(image.config)).diff_ids != diff_ids:
        raise UsageError(f"the image config of {new.name} does not list its layers, so no delta could prove them")
    header = wire.Header(
        name=new.name,
        type=new.record.type,
        lineage=lineage_of(old, image),
        payload=payload,
        base_payload=payload_of(base),
        first_layer_on_top=image.stack != image.layers and payload is Payload.TARS,
        root=new.record.digest,
        manifest=image.manifest,
        documents=tuple(map(content.document, (*new.record.indexes, *image.documents))),
        package=package,
        signatures=carried(image.signatures),
    )
    if payload is Payload.TARS:
        write_tars(store, header, base, diff_ids, file)
        return
    content.require_intact_images(image.stack)
    with _making(store, header, base, file) as maker:
        maker.tree(entries_of(content, image))


def write_tars(store: Store, header: wire.Header, base: Image, diff_ids: Sequence[Digest], file: BinaryIO) -> None:
    """Write a delta whose payload is those of the layers that the base lacks."""
    known = {layer.digest for layer in base.stack} if payload_of(base) is Payload.TARS else set()
    with _making(store, header, base, file) as maker:
        for diff_id in dict.fromkeys(each for each in diff_ids if each not in known):
            maker.tar(store.content.layer(diff_id))


@contextmanager
def _making(store: Store, header: wire.Header, base: Image, file: BinaryIO) -> Iterator["_Maker"]:
    store.content.require_intact_images(base.stack)
    with wire.writing(file, header) as sink, store.progress.task("making the delta", None) as advance:
        yield _Maker(store.content, Base(store.content, base), sink, advance)


class _Maker:
    """The writer of a delta's payload."""

    def __init__(self, content: ContentStore, base: Base, sink: Sink, advance: Callable[[int], None]) -> None:
        self._content, self._base, self._sink, self._advance = content, base, sink, advance
        self._matcher = Matcher(base.files)
        self._digests = [content.sha256(entry.content, entry.size) for entry in base.files]
        self._by_digest = {digest: position for position, digest in enumerate(self._digests)}
        self._last = 0
        self._steps = bytearray()

    def tar(self, index: LayerIndex) -> None:
        paths = {entry.path for entry in index.entries()}
        overlaps = [sum(entry.path in paths for entry in entries) for entries in self._base.entries]
        limits.check(size := sum(map(len, index.framing())), limits.DELTA_FRAMING, "the size of a layer's headers")
        self._metadata(overlaps.index(max(overlaps)) if overlaps else 0, index.framing, size)
        for _, entry, extents in index.splices():
            self._file(entry, extents)

    def tree(self, entries: list[Entry]) -> None:
        listing = encode_listing(entries)
        limits.check(len(listing), limits.LAYER_METADATA, "the size of a layer's headers")
        self._metadata(0, lambda: [listing], len(listing))
        files = [self._file(entry, None) for entry in entries if entry.size]
        self._sink.write(tree_digest(listing + self._steps, (digest for digest, kept in files if not kept)))
        self._sink.write(tree_digest(b"", (digest for digest, kept in files if kept)))

    def _metadata(self, source: int, chunks: Callable[[], Iterable[bytes]], size: int) -> None:
        self._sink.write(number(source) + number(size))
        write_patch(self._sink, *self._base.metadata(source), chunks())

    def _file(self, entry: Entry, extents: Extents | None) -> tuple[bytes, bool]:
        """Write how to get the file's stored bytes. Returns its sha256, and whether the base has it."""
        digest, ancestor = self._content.sha256(entry.content, entry.size), self._matcher.ancestor(entry)
        same = ancestor if ancestor is not None and self._digests[ancestor] == digest else self._by_digest.get(digest)
        if same is not None:
            self._step(SAME, same)
            self._advance(entry.size)
            return digest, True
        chunks = self._content.chunks(entry.content, entry.size, extents)
        if extents is None:  # Damage here must not travel to a whole fleet.
            chunks = verified(chunks, Digest.from_raw(digest), entry.size)
        chunks = counted(chunks, self._advance)
        if ancestor is None:
            self._sink.write(number(NEW))
            for chunk in chunks:
                self._sink.write(chunk)
        else:
            self._step(PATCHED, ancestor)
            old = self._base.files[ancestor]
            with closing(self._content.open(old.content, old.size)) as reader:
                write_patch(self._sink, reader, old.size, chunks)
        return digest, False

    def _step(self, how: int, position: int) -> None:
        # Files mostly keep their order, so the distance from the last one compresses to nothing.
        self._sink.write(number(how) + number(position - self._last))
        self._last = position
        self._steps += number(position)
