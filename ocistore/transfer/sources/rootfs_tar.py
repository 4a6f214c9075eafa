"""A plain tar of a root filesystem, as `docker export` writes. Its documents are made up."""

from collections.abc import Iterable

from ocistore.formats.chunks import all_chunks, sha256_of
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import dump_json
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.spec.policy import Origin
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import Reader


class RootfsTar(Source):
    """An uncompressed tar, as an image of one layer that has no command."""

    origin = Origin("tarball")

    def __init__(self, file: Reader, size: int, platform: Platform | None, stem: str) -> None:
        self._file, self._stem = file, stem
        layer = Descriptor(oci.LAYER, Digest.from_raw(sha256_of(all_chunks(file))), size)
        platform = platform or Platform.of("linux", Platform.host().architecture, "")
        rootfs = {"type": "layers", "diff_ids": [layer.digest]}
        self._config = Descriptor.of(oci.CONFIG, dump_json(platform.to_json() | {"config": {}, "rootfs": rootfs}))
        self.root = Descriptor.of(oci.MANIFEST, oci.Manifest(self._config, (layer,)).to_bytes())

    def name(self) -> ItemName | None:
        return ItemName.of(self._stem, "latest") if self._stem else None

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        return [self._config.data or b""] if descriptor.digest == self._config.digest else all_chunks(self._file)
