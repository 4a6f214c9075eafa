"""Protocol 7: an item is an OCI index, whose blobs are packages of their own or lie in a registry."""

from collections.abc import Iterable, Mapping

from ocistore.aos.protocol.desired import Package
from ocistore.aos.update.fetcher import Fetcher
from ocistore.aos.update.request import LackingBlobsError
from ocistore.formats.chunks import all_chunks
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import AOS
from ocistore.store.layout import Kind, Ref
from ocistore.store.store import Store
from ocistore.transfer.sources.registry import RegistrySource
from ocistore.transfer.sources.source import Source


class BlobSource(Source):
    """An item of protocol 7. Its blobs come from the `blobUrls` replies; else from the store, or from a registry."""

    def __init__(
        self,
        store: Store,
        fetcher: Fetcher,
        packages: Mapping[Digest, Package],
        index: Digest,
        registry: RegistrySource | None,
    ) -> None:
        self._content, self._fetcher, self._packages, self._registry = store.content, fetcher, packages, registry
        self.origin = registry.origin if registry else AOS
        if registry and index not in packages:
            self.root = Descriptor("", index, registry.root.size, data=registry.root.data)
        else:
            limits.check(self._package(index).size, 2 * limits.DOCUMENT_SIZE, "the size of its index")
            self.root = Descriptor("", index, fetcher.fetch(packages[index]).size)

    def name(self) -> ItemName | None:
        return None

    def has(self, descriptor: Descriptor) -> bool:
        return self._registry is not None or descriptor.digest in self._packages

    def signature_holders(self, subject: Digest) -> Iterable[Descriptor]:
        return self._registry.signature_holders(subject) if self._registry else ()

    def expect(self, blobs: list[Descriptor], keep: list[Ref]) -> None:
        """Download and verify the blobs, and return only then."""
        others = [blob for blob in blobs if blob.digest not in self._packages]
        if self._registry:
            self._registry.expect(others, keep)
        elif others:
            raise lacking([blob.digest for blob in others])
        packages = [self._packages[blob.digest] for blob in blobs if blob.digest in self._packages]
        self._fetcher.start(packages, keep)
        for package in packages:
            self._fetcher.fetch(package)
        if self._registry:
            self._registry.complete(others)

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        is_document = "json" in descriptor.media_type
        if is_document and self._content.is_intact(Kind.BLOB, descriptor.digest.raw):
            return [self._content.document(descriptor.digest)]
        if self._registry and descriptor.digest not in self._packages:
            return self._registry.read(descriptor)
        return all_chunks(self._fetcher.fetch(self._package(descriptor.digest)).file)

    def _package(self, digest: Digest) -> Package:
        if digest not in self._packages:
            raise lacking([digest])
        return self._packages[digest]


def lacking(digests: list[Digest]) -> LackingBlobsError:
    error = LackingBlobsError(
        f"no blobUrls reply has {', '.join(digests)}; add it to --blob-urls, or name a --registry"
    )
    error.digests = tuple(digests)
    return error
