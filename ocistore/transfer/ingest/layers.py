"""Bringing one image's layers from a source into the store. Every size, digest and diff_id is checked on the way."""

import stat
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from ocistore.errors import FormatError, IntegrityError, LimitError, quoted, step
from ocistore.formats.chunks import counted
from ocistore.formats.compression import decompressed
from ocistore.formats.squashfs.image import SquashFS
from ocistore.formats.threads import read_ahead
from ocistore.progress import Progress
from ocistore.spec import components
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.oci import Descriptor
from ocistore.store.layout import Kind
from ocistore.store.records import Form, Image, Layer, Stack, chain_digest
from ocistore.store.write.unpack import unpack
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.records import checked_stack, image_record
from ocistore.transfer.ingest.selection import Documents
from ocistore.transfer.sources.source import Source

if TYPE_CHECKING:
    from ocistore.crypto.ocicrypt import LayerKey


class LayerImporter:
    """The reader of one source's layers, for one writer. A layer that several images share is read once."""

    def __init__(self, writer: Writer, source: Source, progress: Progress, *, keep_blobs: bool = False) -> None:
        self._writer, self._source, self._progress, self._keep_blobs = writer, source, progress, keep_blobs
        self._layers: dict[tuple[str, Digest, Digest | None], Layer] = {}
        self._keys: dict[Digest, LayerKey] = {}

    def image(self, documents: Documents, base: Stack = (), *, first_layer_on_top: bool = False) -> Image:
        """`base` is what lies under an increment."""
        blobs = documents.manifest.real_layers
        layers = []
        self._keys |= documents.layer_keys
        for number, (blob, diff_id) in enumerate(
            zip(blobs, documents.diff_ids() or [None] * len(blobs), strict=True), 1
        ):
            with step(f"layer {number} of {len(blobs)} ({blob.digest.short})"):
                layers.append(self.layer(blob, diff_id))
        stack = checked_stack(self._writer, base, tuple(reversed(layers) if first_layer_on_top else layers))
        claimed = Lineage.read(documents.manifest.annotations).result if base else None
        kept = tuple(blob.digest for blob in blobs if self._keep_blobs)
        return image_record(self._writer, documents, tuple(layers), stack, claimed or chain_digest(stack), kept)

    def layer(self, blob: Descriptor, diff_id: Digest | None) -> Layer:
        key = blob.media_type, blob.digest, diff_id
        if blob.is_encrypted and blob.digest not in self._keys:
            raise FormatError("it is encrypted, which a package's layer cannot be")
        if key not in self._layers:
            if blob.media_type == components.RAW:
                self._layers[key] = self._raw(blob, diff_id)
            elif blob.media_type in components.MEDIA_TYPES:
                self._layers[key] = self._squashfs(blob, diff_id)
            elif blob.is_tar:
                self._layers[key] = self._tar(blob, diff_id)
            else:
                raise FormatError(f"its media type {quoted(blob.media_type)} is not one that ocistore reads")
        return self._layers[key]

    def _tar(self, blob: Descriptor, diff_id: Digest | None) -> Layer:
        # A blob that is kept is unpacked even if the layer is stored: only that proves that it is this layer.
        index = self._writer.stored_layer(diff_id) if diff_id and not self._keep_blobs else None
        if index is None:
            with self._inflating(blob) as tar:
                index = unpack(self._writer, tar, diff_id, blob.digest)
        return Layer(Form.TAR, index.diff_id, index.size)

    def _raw(self, blob: Descriptor, diff_id: Digest | None) -> Layer:
        size = 0

        def count(length: int) -> None:
            nonlocal size
            size += length

        with self._inflating(blob) as inflated, read_ahead(inflated) as chunks:
            digest = Digest.from_raw(self._writer.add_stream(Kind.OBJECT, counted(chunks, count), (blob.digest, "raw")))
        _check_diff_id(diff_id, digest, blob.digest)
        return Layer(Form.RAW, digest, size)

    def _squashfs(self, blob: Descriptor, diff_id: Digest | None) -> Layer:
        _check_diff_id(diff_id, blob.digest)
        self._store_blob(blob)
        # A blob may also be stored as something else, so being there does not prove that it is an intact image.
        if self._writer.can_read((Kind.BLOB, blob.digest.raw)):
            image: SquashFS | None = self._writer.content.squashfs(blob.digest.raw)
        else:  # Nothing is evicted for an image that is then refused, if the source lets us see that now.
            opener = self._source.in_place(blob)
            image = opener and SquashFS(blob.digest.raw, opener, self._writer.content.cache)
        if image:
            with self._progress.task(f"checking {blob.digest.short}", blob.size) as advance:
                entries = image.check_contents(partial(self._advance, advance))
            if blob.media_type == components.FULL and any(stat.S_ISCHR(e.mode) and not e.device for e in entries):
                self._progress.note("it has character devices 0:0; if it is an increment, import it with --base")
        return Layer(Form.SQUASHFS if blob.media_type == components.FULL else Form.INCREMENT, blob.digest, blob.size)

    def _advance(self, advance: Callable[[int], None], size: int) -> None:
        self._writer.cancellation.check()
        advance(size)

    def _store_blob(self, blob: Descriptor) -> None:
        if not self._writer.has(Kind.BLOB, blob.digest.raw, blob.size):
            task = self._progress.task(f"blob {blob.digest.short}", blob.size)
            with task as advance, read_ahead(counted(self._source.read(blob), advance)) as chunks:
                self._writer.add_stream(Kind.BLOB, chunks, blob.digest)

    @contextmanager
    def _inflating(self, blob: Descriptor) -> Iterator[Iterator[bytes]]:
        if self._keep_blobs:
            self._store_blob(blob)
        stored = self._keep_blobs and self._writer.can_read((Kind.BLOB, blob.digest.raw))
        source = self._writer.content.file_chunks(Kind.BLOB, blob.digest.raw) if stored else self._source.read(blob)
        with self._progress.task(f"layer {blob.digest.short}", blob.size) as advance:
            failures: list[IntegrityError] = []
            chunks = counted(source, advance)
            chunks = _noting(self._keys[blob.digest].decrypted(chunks) if blob.is_encrypted else chunks, failures)
            try:
                yield decompressed(chunks)
            except LimitError:
                raise
            except FormatError:
                # Damage on the way is the likelier cause, and the more useful to know. Reading on shows it.
                deque(chunks, maxlen=0)
                if failures:
                    raise failures[0] from None
                raise


def _noting(chunks: Iterator[bytes], failures: list[IntegrityError]) -> Iterator[bytes]:
    """A thread that reads ahead may meet a failure that its consumer never gets to."""
    try:
        yield from chunks
    except IntegrityError as error:
        failures.append(error)
        raise


def _check_diff_id(stated: Digest | None, *right: Digest) -> None:
    if stated and stated not in right:
        raise IntegrityError(f"its diff_id should be {stated}, but is {right[0]}")
