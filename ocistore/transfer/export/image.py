"""An item as the documents and blobs of an OCI image again. Layers whose blobs were not kept are rebuilt."""

import base64
import os
import stat
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO, NamedTuple, Self

from ocistore.errors import NoSpaceError, ReadOnlyError, step, system_errors
from ocistore.formats.chunks import Tally, counted, file_chunks, verified
from ocistore.formats.compression import gzipped
from ocistore.formats.tar_writer import write_tar
from ocistore.space.partition import Amount
from ocistore.spec import components, oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, edited
from ocistore.spec.oci import Descriptor
from ocistore.spec.signatures import CARRIED, carried
from ocistore.store.layout import Kind
from ocistore.store.records import Form, Image, Item, Layer
from ocistore.store.spool import spool
from ocistore.store.store import Store
from ocistore.transfer.export.flatten import write_tree
from ocistore.tree.entry import Entry

Chunks = Callable[[], Iterable[bytes]]
_DECRYPTED = "it came encrypted, and is written in the clear. `import --keep-blobs` keeps it as it came"


class Blob(NamedTuple):
    """A blob to export, and a way to read it."""

    descriptor: Descriptor
    chunks: Chunks
    """It may be called again. What it gives is verified."""

    @classmethod
    def of(cls, data: bytes, media_type: str = "") -> "Blob":
        return cls(Descriptor.of(media_type, data), lambda: [data])

    @classmethod
    def measured(cls, media_type: str, chunks: Chunks) -> "Blob":
        """It is read once now, for its digest and its size."""
        tally = Tally()
        deque(tally.watch(chunks()), maxlen=0)
        return cls(Descriptor(media_type, tally.digest, tally.size), chunks)


def tar_of(files: Mapping[str, Blob]) -> Iterator[bytes]:
    entries = [Entry(name.encode(), stat.S_IFREG | 0o644, size=blob.descriptor.size) for name, blob in files.items()]
    return write_tar(entries, lambda entry: files[entry.path.decode()].chunks())


class ExportedImage:
    """The documents and blobs of an item, which must be in use. Rebuilt layers last until its block ends."""

    def __init__(self, store: Store, item: Item, images: tuple[Image, ...], *, for_fleet: bool = False) -> None:
        """`for_fleet` has an index carry the signatures, and an unsigned tar that came uncompressed rebuilt."""
        self._is_for_fleet = for_fleet
        self._store, self._content, self._item, self.images = store, store.content, item, images
        self._files = ExitStack()
        self._rebuilt: dict[Layer, Descriptor] = {}
        self.blobs: dict[Digest, Blob] = {}
        self.manifests: list[Descriptor] = []
        """One for each image, with its bytes."""
        self.indexes: list[Descriptor] = []
        """Each comes after those that it lists."""
        self.notes: list[str] = []
        """For whoever asked for the image as it was."""

    def __enter__(self) -> Self:
        with self._files:
            self.manifests = list(map(self._manifest, self.images))
            self.indexes = self._indexes()
            if self.root.digest != self._item.record.digest:
                self.notes.append(self._why_changed())
            self._files = self._files.pop_all()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._files.close()

    @property
    def root(self) -> Descriptor:
        return (*self.manifests, *self.indexes)[-1]

    @property
    def size(self) -> int:
        return sum(blob.descriptor.size for blob in self.blobs.values())

    def written(self, write: Callable[[BinaryIO], None], media_type: str, estimate: int) -> Blob:
        """A blob of what `write` puts into a file."""
        directory = self._store.settings.download_path
        try:
            with system_errors():
                os.makedirs(directory, 0o700, exist_ok=True)
                file = self._files.enter_context(tempfile.TemporaryFile(dir=directory))  # noqa: SIM115
            need = Amount(estimate, 1)
        except ReadOnlyError:
            file, need = self._files.enter_context(tempfile.TemporaryFile()), Amount()  # noqa: SIM115
        with self._store.space["downloads"].reserve(need):
            write(file)
            file.flush()
        return Blob.measured(media_type, partial(file_chunks, file.fileno(), 0, os.fstat(file.fileno()).st_size))

    def _why_changed(self) -> str:
        change = f"from {self._item.record.digest} to {self.root.digest}"
        if any(entry.digest != image.manifest for entry, image in zip(self.manifests, self.images, strict=True)):
            return (
                f"the manifest's digest changed, {change}: its layers were rebuilt. `import --keep-blobs` avoids that"
            )
        return f"the digest changed, {change}: the index lists manifests that are not being exported"

    def _manifest(self, image: Image) -> Descriptor:
        data, config = map(self._content.document, (image.manifest, image.config))
        manifest = oci.parse_manifest(data)
        if image.item_config and manifest.item_config:
            self._add(manifest.item_config, partial(self._content.file_chunks, Kind.BLOB, image.item_config.raw))
        # A delta may have made one whole filesystem of several layers.
        stored = zip(manifest.real_layers, image.layers, strict=False)
        layers = [self._layer(image, manifest, blob, layer) for blob, layer in stored]
        diff_ids = [
            new.digest if old.form is Form.TREE else old.digest for new, old in zip(layers, image.layers, strict=True)
        ]

        changes: dict[str, object] = {}
        if layers != list(manifest.real_layers):
            changes["layers"] = [layer.to_json() for layer in layers]
        stated = list(oci.ImageConfig.parse(config).diff_ids)
        is_reversed = not image.base and image.stack != image.layers and image.stack == image.layers[::-1]
        # Firmware may list no diff_ids at all, and a config may list one for the empty blob.
        must_list_layers = (stated or not manifest.is_component) and manifest.layers == manifest.real_layers
        if must_list_layers and stated != diff_ids:
            # As Aos delivers a service, its config does not list the shared layers. Other tools need them, in order.
            step_by = -1 if is_reversed else 1
            rootfs = {"type": "layers", "diff_ids": diff_ids[::step_by]}
            config = edited(config, {"rootfs": rootfs, "history": None})
            changes["layers"] = [layer.to_json() for layer in layers[::step_by]]
            changes["config"] = Descriptor.of(manifest.config.media_type or oci.CONFIG, config).to_json()
        elif is_reversed:
            self.notes.append("its first layer is the top one; import it with --layer-order aos")
        self._add(Descriptor.of(manifest.config.media_type, config), lambda: [config])

        if not changes:
            for empty in manifest.layers:
                if empty.media_type == oci.EMPTY:
                    self._add(empty, lambda: [oci.EMPTY_BLOB])
        elif image.item_config and manifest.item_config:
            # Embedded, it survives a copy by a tool that does not know the key.
            embedded = base64.b64encode(self._content.document(image.item_config)).decode()
            changes |= {"aosService": None, "aosItemConfig": manifest.item_config.to_json() | {"data": embedded}}
        data = edited(data, changes) if changes else data
        annotations = (
            {CARRIED: carried(image.signatures)} if self._is_for_fleet and image.signatures and not changes else {}
        )
        return Descriptor.of(manifest.media_type, data)._replace(platform=image.platform, annotations=annotations)

    def _layer(self, image: Image, manifest: oci.Manifest, blob: Descriptor, layer: Layer) -> Descriptor:
        is_plain_tar = layer.form is Form.TAR and blob.digest == layer.digest
        may_stay = not (self._is_for_fleet and is_plain_tar and not image.signatures)
        if may_stay and (blob.digest in image.kept_blobs or layer.ref == (Kind.BLOB, blob.digest.raw)):
            return self._add(blob, partial(self._content.file_chunks, Kind.BLOB, blob.digest.raw))
        if may_stay and blob.digest == layer.digest:  # It came uncompressed.
            return self._add(blob, partial(self._inflated, layer))
        if blob.is_encrypted and _DECRYPTED not in self.notes:
            self.notes.append(_DECRYPTED)
        if layer not in self._rebuilt:
            self._rebuilt[layer] = self._add(*self._rebuild(image, layer))
        if layer.form is Form.TAR and manifest.media_type == oci.DOCKER_MANIFEST:
            return self._rebuilt[layer]._replace(media_type=oci.DOCKER_LAYER)
        return self._rebuilt[layer]

    def _rebuild(self, image: Image, layer: Layer) -> Blob:
        if layer.form is Form.TREE:
            write = partial(write_tree, self._store, image, as_squashfs=True)
            return self.written(write, components.FULL, sum(each.size for each in image.stack))

        def compressed() -> Iterator[bytes]:
            with self._store.progress.task(f"rebuilding {layer.digest.short}", layer.size) as advance:
                yield from gzipped(counted(self._inflated(layer), advance))

        media_type = components.RAW if layer.form is Form.RAW else f"{oci.LAYER}+gzip"
        try:
            with system_errors():
                fd = self._files.enter_context(spool(self._store, compressed()))
        except (NoSpaceError, ReadOnlyError):  # Then it is compressed twice: once for its digest, and once to be sent.
            return Blob.measured(media_type, compressed)
        return Blob.measured(media_type, partial(file_chunks, fd, 0, os.fstat(fd).st_size))

    def _inflated(self, layer: Layer) -> Iterator[bytes]:
        content = self._content
        chunks = content.tar(content.layer(layer.digest)) if layer.form is Form.TAR else content.file_chunks(*layer.ref)
        return _checked(lambda: chunks, layer.digest, layer.size)

    def _add(self, descriptor: Descriptor, chunks: Chunks) -> Descriptor:
        self.blobs[descriptor.digest] = Blob(descriptor, partial(_checked, chunks, descriptor.digest, descriptor.size))
        return descriptor

    def _indexes(self) -> list[Descriptor]:
        """The original ones, if all that they list is here unchanged. A registry takes no index that lacks a part."""
        if any(entry.annotations for entry in self.manifests):
            return [Descriptor.of(oci.INDEX, oci.index_bytes(self.manifests))]
        record, originals = self._item.record, []
        here = {entry.digest for entry in self.manifests} | set(record.indexes)
        for digest in reversed(record.indexes if record.digest in record.indexes else ()):
            index = oci.Index.read(Fields.parse(data := self._content.document(digest), "the index"))
            if not index.is_whole or not here.issuperset(entry.digest for entry in index.manifests):
                break
            originals.append(Descriptor.of(index.media_type, data))
        if originals and originals[-1].digest == record.digest:
            return originals
        return [Descriptor.of(oci.INDEX, oci.index_bytes(self.manifests))] if len(self.manifests) > 1 else []


def _checked(chunks: Chunks, digest: Digest, size: int) -> Iterator[bytes]:
    with step(f"the store is damaged; `ocistore verify` says where. The content {digest.short}"):
        yield from verified(chunks(), digest, size)
