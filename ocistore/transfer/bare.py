"""A firmware file with no documents. They are made up, from its bytes alone, so they are the same on every machine."""

import os
from collections.abc import Callable, Container, Iterable
from contextlib import closing

from ocistore.formats.chunks import FileRange, file_chunks, sha256_of
from ocistore.formats.squashfs.blocks import Superblock
from ocistore.spec import components, oci
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.transfer.source import Source
from ocistore.tree.entry import Reader


class BareComponent(Source):
    def __init__(self, fd: int, stem: str, media_type: str, increments: Container[Digest]) -> None:
        """A full SquashFS image counts as an increment if its trailer says so, or it is one of `increments`."""
        self._fd, self._stem = fd, stem
        size, lineage = os.fstat(fd).st_size, None
        if media_type != components.RAW:
            with closing(FileRange(os.dup(fd), 0, size)) as file:
                at = components.trailer_offset(Superblock.read(file).size)
                lineage = Lineage.from_trailer(file.read(at, components.TRAILER_SIZE))
        digest = Digest.from_raw(sha256_of(file_chunks(fd, 0, size)))
        layer = Descriptor(components.INCREMENT if lineage or digest in increments else media_type, digest, size)
        annotations = lineage.annotations() if lineage else {}
        manifest = oci.Manifest(
            Descriptor.of(oci.EMPTY, oci.EMPTY_BLOB), (layer,), None, annotations, artifact_type=layer.media_type
        )
        self.root = Descriptor.of(oci.MANIFEST, manifest.to_bytes())

    def name(self) -> ItemName | None:
        return ItemName.of(self._stem, "latest") if self._stem else None

    def in_place(self, descriptor: Descriptor) -> Callable[[], Reader]:
        return lambda: FileRange(os.dup(self._fd), 0, descriptor.size)

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        return file_chunks(self._fd, 0, descriptor.size)
