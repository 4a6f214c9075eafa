"""A deployment bundle's `batch.tar.gz`, whose folders and files become layers.

It is one compressed stream, so it is always read from front to back: once to list it, once to hash the images that are
single files, and once for each attempt to install. That holds however many images it has.
"""

import os
import stat
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from itertools import chain, pairwise
from typing import NamedTuple, Self

from ocistore.aos.deployment.config import BundleImage, BundleItem
from ocistore.aos.deployment.signature import CONTENT
from ocistore.errors import FormatError, NoSpaceError, NotFoundError, about, quoted
from ocistore.formats.chunks import ChunkReader, FileRange, Slice, all_chunks, reader_chunks, sha256_of
from ocistore.formats.compression import codec_of, decompressed, inflating
from ocistore.formats.tar import BLOCK, Member, is_tar
from ocistore.formats.tar_writer import write_tar
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.oci import Descriptor
from ocistore.store.records import Form, Layer
from ocistore.store.spool import spool
from ocistore.store.store import Store
from ocistore.store.write.unpack import unpack
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.layers import LayerImporter
from ocistore.transfer.sources.files import Archive, Files, document_in
from ocistore.transfer.sources.firmware import component_type
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import HARD_LINK, clean_path

ListedLayer = tuple[Descriptor, Layer]
"""A layer as a manifest lists it, and as it is stored."""


class _Part(NamedTuple):
    """What an image is made from: a folder or a file in the archive."""

    path: bytes
    media_type: str
    is_component: bool

    @classmethod
    def of(cls, item: BundleItem, image: BundleImage) -> "_Part":
        return cls(clean_path(os.fsencode(image.path)), image.media_type, item.type == "component")


class BundleContent(Source):
    """The folders and files of a bundle. It is also the source of the layers that are whole files in it."""

    def __init__(self, store: Store, files: Files, images: Iterable[tuple[BundleItem, BundleImage]]) -> None:
        """`images` are those that will be installed."""
        self._store, self._files, self._resources = store, files, ExitStack()
        self._owners = {_Part.of(item, image): item for item, image in images}
        self._blobs: dict[_Part, Descriptor] = {}
        self._places: dict[Digest, tuple[int, int]] = {}
        self._layers: dict[_Part, ListedLayer] = {}
        self._writer: Writer | None = None

    def __enter__(self) -> Self:
        with self._resources:
            self._tar = inflating(self._resources.enter_context(closing(self._files.open(CONTENT))))
            self._archive = Archive(self._tar, "the bundle", keep_members=True)
            self._members = _by_folder(self._archive.members, {part.path for part in self._owners})
            self._parts = sorted(self._owners, key=self._span)
            spans = sorted(set(map(self._span, self._parts)))
            if any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
                self._inflate_to_disk()
            for part in self._parts:
                with about(self._owners[part].name):
                    self._recognise(part)
            self._resources = self._resources.pop_all()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._resources.close()

    def name(self) -> None:
        return None

    def documents(self, paths: Iterable[str]) -> dict[str, bytes]:
        in_order = sorted(set(paths), key=lambda path: self._archive.place(path) or (0, 0))
        return {path: document_in(self._archive, path) for path in in_order}

    def layer(self, writer: Writer, item: BundleItem, image: BundleImage) -> ListedLayer:
        """An image's own layer. The first call for a writer stores those of all images, in the archive's order."""
        if writer is not self._writer:
            self._writer, importer = writer, LayerImporter(writer, self, self._store.progress)
            for part in self._parts:
                with about(self._owners[part].name):
                    self._layers[part] = self._store_part(writer, importer, part)
        return self._layers[_Part.of(item, image)]

    def _store_part(self, writer: Writer, importer: LayerImporter, part: _Part) -> ListedLayer:
        if blob := self._blobs.get(part):
            return blob, importer.layer(blob, None)
        index = unpack(writer, self._folder(part.path), None, part)
        return uncompressed(Layer(Form.TAR, index.diff_id, index.size))

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        return all_chunks(Slice(self._tar, *self._places[descriptor.digest]))

    def _span(self, part: _Part) -> tuple[int, int]:
        """Where in the tar its content starts and ends."""
        if place := self._archive.place(os.fsdecode(part.path)):
            return place[0], sum(place)
        members = self._members[part.path]
        return (members[0][1], members[-1][1] + members[-1][0].stored) if members else (0, 0)

    def _inflate_to_disk(self) -> None:
        """Folders that lie within one another, or are mixed, cannot be read in one pass."""
        with suppress(NoSpaceError):  # Then it only takes longer.
            fd = self._resources.enter_context(spool(self._store, all_chunks(self._tar)))
            self._tar = self._resources.enter_context(closing(FileRange(os.dup(fd), os.fstat(fd).st_size)))

    def _recognise(self, part: _Part) -> None:
        """Describe the part as a blob, if it is one file and that is a layer as it stands."""
        if ".enc." in part.media_type:
            raise FormatError("its image is encrypted with a key that is not in the bundle")
        place, media_type = self._archive.place(os.fsdecode(part.path)), part.media_type
        if place is None:
            return
        chunks = all_chunks(Slice(self._tar, *place))
        head = next(chunks, b"")
        if not media_type and is_tar(ChunkReader(decompressed([head])).read(BLOCK)):
            media_type = oci.LAYER + (f"+{codec}" if (codec := codec_of(head)) else "")
        elif not media_type and part.is_component:
            media_type = component_type(head, is_increment=False)
        if media_type:
            digest = Digest.from_raw(sha256_of(chain([head], chunks)))
            self._blobs[part], self._places[digest] = Descriptor(media_type, digest, place[1]), place

    def _folder(self, top: bytes) -> Iterator[bytes]:
        """A tar of what lies under the path, or of the one file that it names. All of it belongs to root."""
        if not self._members[top]:
            raise NotFoundError(f"the bundle has no {quoted(top)}")

        def inside(name: bytes) -> bytes | None:
            return name[len(top) :].lstrip(b"/") if not top or (name + b"/").startswith(top + b"/") else None

        entries, offsets = [], deque[int]()
        for (entry, _, extents), offset in self._members[top]:
            link = inside(entry.link) if stat.S_IFMT(entry.mode) == HARD_LINK else entry.link
            if link is None or extents is not None:
                raise FormatError(f"{quoted(entry.path)} is sparse, or a hard link that leaves its folder")
            own_name = b"" if stat.S_ISDIR(entry.mode) else os.path.basename(top)
            entries.append(entry._replace(path=inside(entry.path) or own_name, uid=0, gid=0, link=link))
            offsets += [offset] if entry.size else []
        return write_tar(entries, lambda entry: reader_chunks(self._tar, offsets.popleft(), entry.size))


def uncompressed(layer: Layer) -> ListedLayer:
    return Descriptor(oci.LAYER, layer.digest, layer.size), layer


def _by_folder(members: list[tuple[Member, int]], folders: set[bytes]) -> Mapping[bytes, list[tuple[Member, int]]]:
    """For each path, the members at it and below it."""
    found: dict[bytes, list[tuple[Member, int]]] = {folder: [] for folder in folders}
    for member in members:
        names = member[0].entry.path.split(b"/")
        for folder in folders.intersection(b"/".join(names[:depth]) for depth in range(len(names) + 1)):
            found[folder].append(member)
    return found
