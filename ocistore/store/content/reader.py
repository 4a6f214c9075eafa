"""Reading what is stored. Callers keep it from being collected meanwhile, with a lease or a transaction."""

from collections.abc import Collection, Iterator
from contextlib import closing
from functools import cache, partial
from itertools import chain
from typing import TYPE_CHECKING

from ocistore.errors import IntegrityError, UsageError, step
from ocistore.formats.chunks import Bytes, ChunkReader, reader_chunks, sha256_of, verified
from ocistore.formats.pax import Extents
from ocistore.formats.squashfs.blocks import Cache
from ocistore.formats.squashfs.image import SquashFile, SquashFS
from ocistore.spec.digest import Digest
from ocistore.store.content.files import Directory, StoredFile
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.objects import Objects, PackedFile
from ocistore.store.content.tree_index import decode_tree
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.records import Form, Image, Layer, Record, Stack
from ocistore.tree.entry import Content, Entry, Reader
from ocistore.tree.merge import Merge, merge
from ocistore.tree.node import Node, Tree
from ocistore.tree.skeleton import skeletons

OpenFile = StoredFile | PackedFile

if TYPE_CHECKING:
    from ocistore.spec.item_config import ItemConfig

_CACHE_SIZE = 16 << 20


class BlobContent:
    """A blob, as the content of a file in a tree."""

    def __init__(self, store: "ContentStore", digest: Digest) -> None:
        self.blob, self._store = digest.raw, store

    def open(self) -> "OpenFile":
        return self._store.open_file(Kind.BLOB, self.blob)


def backing(content: Content) -> Ref | None:
    """The stored file that holds a file's bytes; None for an empty file."""
    if isinstance(content, bytes):
        return (Kind.OBJECT, content) if content else None
    return Kind.BLOB, content.blob


class ContentStore:
    """The stored files of a store, read as documents, layers and trees."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.cache = layout, Cache(_CACHE_SIZE)
        self.objects = Objects(layout, self.cache)
        self.directories = {
            kind: self.objects.plain if kind is Kind.OBJECT else Directory(layout.directory(kind)) for kind in Kind
        }
        """Where the stored files are that are not in packs."""

    def forget(self) -> None:
        """Drop all that has been kept in memory, so that the next read shows what is on the disk."""
        self.cache.clear()
        self.objects.packs.reload()

    def open_file(self, kind: Kind, raw: bytes, size: int | None = None) -> OpenFile:
        return (self.objects if kind is Kind.OBJECT else self.directories[kind]).open(raw, size)

    def sizes(self, kind: Kind, raws: Collection[bytes]) -> list[int | None]:
        """The length of each file; None for one that is not there."""
        return self.objects.sizes(raws) if kind is Kind.OBJECT else list(map(self.directories[kind].size, raws))

    def has_file(self, kind: Kind, raw: bytes) -> bool:
        return self.sizes(kind, [raw]) != [None]

    def file_chunks(self, kind: Kind, raw: bytes) -> Iterator[bytes]:
        with closing(self.open_file(kind, raw)) as file:
            yield from reader_chunks(file, 0, file.size)

    def is_intact(self, kind: Kind, raw: bytes) -> bool:
        """Whether a stored file is there, readable, and what its name says."""
        try:
            if kind is Kind.LAYER:
                self.layer(Digest.from_raw(raw)).check()
                return True
            if kind is Kind.EROFS:  # It is named for its tree, and ends in a digest of that name and itself.
                with closing(self.open_file(kind, raw)) as file:
                    end = max(0, file.size - len(raw))
                    return sha256_of(chain([raw], reader_chunks(file, 0, end))) == file.read(end, len(raw))
            return sha256_of(self.file_chunks(kind, raw)) == raw
        except IntegrityError:
            return False

    def is_complete(self, layer: Layer) -> bool:
        """Whether every file of a layer is there, at its size. This is the cheap check: no content is hashed."""
        kind, raw = layer.ref
        if kind is not Kind.LAYER:
            return self.sizes(kind, [raw]) == [layer.size]
        try:
            return self.has_objects_of(self.layer(layer.digest))
        except IntegrityError:
            return False

    def has_objects_of(self, index: LayerIndex) -> bool:
        sizes = index.object_sizes()
        return self.objects.sizes(sizes) == list(sizes.values())

    def has_all_of(self, record: Record) -> bool:
        """The cheap check for a whole item. Only its documents are hashed."""
        return (
            all(self.is_intact(Kind.BLOB, digest.raw) for digest in record.documents)
            and all(self.has_file(*ref) for ref in record.refs())
            and all(map(self.is_complete, record.layers))
        )

    def document(self, digest: Digest) -> bytes:
        data = b"".join(self.file_chunks(Kind.BLOB, digest.raw))
        if Digest.of(data) != digest:
            raise IntegrityError(f"the blob {digest.short} is damaged")
        return data

    def item_config(self, image: Image) -> "ItemConfig":
        """An image with none has an empty one."""
        from ocistore.spec.item_config import ItemConfig

        return ItemConfig.parse(self.document(image.item_config) if image.item_config else b"{}")

    def layer(self, diff_id: Digest) -> LayerIndex:
        return LayerIndex.decode(b"".join(self.file_chunks(Kind.LAYER, diff_id.raw)), diff_id)

    def squashfs(self, blob: bytes) -> SquashFS:
        return SquashFS(blob, partial(self.open_file, Kind.BLOB, blob), self.cache)

    def entries(self, layer: Layer) -> list[Entry]:
        match layer.form:
            case Form.TAR:
                return list(self.layer(layer.digest).entries())
            case Form.TREE:
                return decode_tree(self.layer(layer.digest), cache(self.squashfs))
            case Form.RAW:
                raise UsageError(
                    "this is a raw partition image, which has no tree of files; it is `payload` in the mount"
                )
            case _:
                return self.squashfs(layer.digest.raw).entries()

    def tree(self, stack: Stack) -> Tree:
        merged = Merge()
        wholes = (number for number, layer in enumerate(stack) if layer.form not in (Form.TAR, Form.INCREMENT))
        for layer in stack[max(wholes, default=0) :]:
            if layer.form is Form.TAR:
                merged.add_layer(self.layer(layer.digest).entries())
            else:
                (merged.add_overlay if layer.form is Form.INCREMENT else merged.add_tree)(self.entries(layer))
        return merged.finish()

    def require_tree(self, stack: Stack) -> None:
        """Fail as `tree` would. For tars that takes a fraction of its memory."""
        if all(layer.form is Form.TAR for layer in stack):
            merge(skeletons([self.layer(layer.digest).bare_entries for layer in stack]))
        else:
            self.tree(stack)

    def open(self, content: Content, size: int) -> Reader:
        """The content of a file in a tree."""
        if not isinstance(content, bytes):
            return content.open()
        return self.open_file(Kind.OBJECT, content, size) if content else Bytes(b"")

    def chunks(self, content: Content, size: int, extents: Extents | None = None) -> Iterator[bytes]:
        with closing(self.open(content, size)) as reader:
            for offset, length in ((0, size),) if extents is None else extents:
                yield from reader_chunks(reader, offset, length)

    def checked_chunks(self, content: Content, size: int, sha256: bytes = b"") -> Iterator[bytes]:
        """For what leaves the store: an object is hashed on the way, and so is other content if its hash is given."""
        expected = content if isinstance(content, bytes) else sha256
        with step("the store is damaged. A stored file"):
            yield from (
                verified(self.chunks(content, size), Digest.from_raw(expected), size)
                if expected
                else self.chunks(content, size)
            )

    def require_intact_images(self, stack: Stack) -> None:
        """Hash a stack's SquashFS images before its files leave the store: such a file has no digest of its own."""
        for layer in stack:
            if layer.ref[0] is Kind.BLOB and not self.is_intact(*layer.ref):
                raise IntegrityError(f"the blob {layer.digest.short} is damaged")

    def hashed(self, content: Content, size: int) -> bytes:
        return sha256_of(self.chunks(content, size))

    def sha256(self, content: Content, size: int) -> bytes:
        """An object is taken at its name."""
        return content if isinstance(content, bytes) else self.hashed(content, size)

    def same(self, one: Node, other: Node) -> bool:
        """Whether two files of one size have the same content."""
        a, b = one.content, other.content
        if isinstance(a, SquashFile) and isinstance(b, SquashFile) and (a.blob, a.reference) == (b.blob, b.reference):
            return True
        return self.sha256(a, one.size) == self.sha256(b, other.size)

    def tar(self, index: LayerIndex) -> Iterator[bytes]:
        """The layer's tar as it was imported, if nothing is damaged: its diff_id is the proof."""
        framing = ChunkReader(index.framing())
        for gap, entry, extents in index.splices():
            yield from map(bytes, framing.pieces(gap))
            yield from self.chunks(entry.content, entry.size, extents)
        yield from framing.rest()
