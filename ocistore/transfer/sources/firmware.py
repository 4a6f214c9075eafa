"""A firmware file with no documents. They are made up, from its bytes alone, so they are the same on every machine."""

from collections.abc import Callable, Iterable

from ocistore.errors import FormatError
from ocistore.formats.chunks import Slice, all_chunks
from ocistore.formats.compression import SLOW_CODECS, codec_of
from ocistore.formats.squashfs.blocks import MAGIC, Superblock
from ocistore.spec import components, oci
from ocistore.spec.components import Lineage
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import Origin
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import Reader


class BareComponent(Source):
    """A SquashFS or raw image by itself, as a source with one layer."""

    origin = Origin("firmware")

    def __init__(self, file: Reader, layer: Descriptor, stem: str = "") -> None:
        """A SquashFS image counts as an increment if `layer` says so, or its own trailer does."""
        self._file, self._stem, lineage = file, stem, None
        if layer.media_type != components.RAW:
            at = components.trailer_offset(Superblock.read(file).size)
            lineage = Lineage.from_trailer(file.read(at, components.TRAILER_SIZE))
        layer = layer._replace(media_type=components.INCREMENT) if lineage else layer
        annotations = lineage.annotations() if lineage else {}
        manifest = oci.Manifest(
            Descriptor.of(oci.EMPTY, oci.EMPTY_BLOB), (layer,), None, annotations, artifact_type=layer.media_type
        )
        self.root = Descriptor.of(oci.MANIFEST, manifest.to_bytes())

    def name(self) -> ItemName | None:
        return ItemName.of(self._stem, "latest") if self._stem else None

    def in_place(self, descriptor: Descriptor) -> Callable[[], Reader]:
        return lambda: Slice(self._file, 0, descriptor.size)

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        return all_chunks(self._file)


def component_type(head: bytes, *, is_increment: bool) -> str:
    """The media type of a firmware file that starts so."""
    if head.startswith(MAGIC):
        return components.INCREMENT if is_increment else components.FULL
    if is_increment:
        raise FormatError("an increment must be a SquashFS image")
    if codec_of(head) == "zstd" or head.startswith(SLOW_CODECS):  # Nothing in a cut zstd stream shows that it is.
        raise FormatError("a raw image must be plain or gzip; decompress it first")
    return components.RAW
