"""An image in a registry, whose layers come through downloads that can be resumed."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from ocistore.delta import wire
from ocistore.errors import FormatError, IntegrityError, NoSpaceError, NotFoundError, OcistoreError
from ocistore.formats.chunks import CHUNK, ChunkReader
from ocistore.registry.registries import Registries
from ocistore.spec import oci, signatures
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import Origin
from ocistore.spec.reference import Reference
from ocistore.spec.signatures import signature_tag
from ocistore.store.layout import Kind, Ref
from ocistore.store.store import Store
from ocistore.transfer.downloads import DownloadRequest, Downloads
from ocistore.transfer.sources.source import Source


class BadResumeError(IntegrityError):
    """A bad download that an earlier try began. A power cut can spoil one, so fetching it afresh may help."""


class RegistrySource(Source):
    """An image in a registry. No request to it keeps the command from being cancelled."""

    def __init__(self, store: Store, registries: Registries, reference: Reference, downloads: Downloads) -> None:
        self._store, self._reference, self.downloads = store, reference, downloads
        self._call = downloads.cancellation.call
        self.registry, self.root = self._call(partial(registries.for_pull, reference))
        self.origin = Origin("docker", reference=reference)
        self.streams = False
        """Whether layers go straight into the store, for want of room to keep them meanwhile."""

    def name(self) -> ItemName:
        return ItemName.from_reference(str(self._reference))

    def expect(self, blobs: list[Descriptor], keep: list[Ref]) -> None:
        wanted = [
            DownloadRequest(each.digest.hex, each.size, partial(self.registry.blob, each), each.digest.short)
            for each in blobs
        ]
        try:
            self.downloads.start(() if self.streams else wanted, keep)
        except NoSpaceError:
            self.streams = True

    def complete(self, blobs: list[Descriptor]) -> None:
        """Wait for expected blobs to be downloaded, and verify them."""
        for blob in blobs:
            while self.downloads.get(blob.digest.hex):
                try:
                    deque(self.read(blob), maxlen=0)
                    break
                except BadResumeError:
                    self.expect([blob], [])

    def referrers(self, subject: Digest, artifact_type: str = "") -> list[Descriptor]:
        return self._call(partial(self.registry.referrers, subject, artifact_type))

    def signature_holders(self, subject: Digest) -> Iterator[Descriptor]:
        """A tag that cannot be read is an error only if none of the referrers has been enough."""
        failure = None
        try:
            yield self._call(partial(self.registry.manifest, signature_tag(subject)))
        except OcistoreError as error:
            failure = None if isinstance(error, NotFoundError | FormatError) else error
        # In the index that stands in for the referrers API, cosign does not say which of them are its own.
        referrers = (each for each in self.referrers(subject) if each.artifact_type != wire.MEDIA_TYPE)
        yield from sorted(referrers, key=lambda each: each.artifact_type != signatures.BUNDLE)
        if failure:
            raise failure

    def read(self, descriptor: Descriptor) -> Iterator[bytes]:
        try:
            yield from super().read(descriptor)
        except IntegrityError as error:
            download = self.downloads.get(descriptor.digest.hex)
            self.downloads.discard([descriptor.digest.hex])
            if download and download.resumed_at:
                raise BadResumeError(str(error)) from None
            raise

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        if download := self.downloads.get(descriptor.digest.hex):
            return download.chunks()
        if "json" in descriptor.media_type and self._store.content.is_intact(Kind.BLOB, descriptor.digest.raw):
            with suppress(IntegrityError):  # It has just been collected.
                return [self._store.content.document(descriptor.digest)]
        if descriptor.media_type in (*oci.INDEX_TYPES, *oci.MANIFEST_TYPES):
            return [self._call(partial(self.registry.manifest, descriptor.digest)).data or b""]
        stream = ChunkReader(self._call(partial(self.registry.blob, descriptor)))
        return iter(partial(self._call, partial(stream.read, CHUNK)), b"")
