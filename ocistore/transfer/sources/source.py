"""What an image comes from. Blobs leave a source only through `read`, so nobody can forget to verify one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

from ocistore.errors import step
from ocistore.formats.chunks import verified
from ocistore.spec import limits, oci
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import Origin
from ocistore.store.layout import Ref
from ocistore.tree.entry import Reader

_EMPTY_BLOBS = {Digest.of(blob): blob for blob in (oci.EMPTY_BLOB, b"")}


class Source(ABC):
    """An image outside the store: its root document, and its blobs by their descriptors."""

    root: Descriptor
    """The index or manifest that the user named."""
    index: bytes | None = None
    """An index that came with a root that is a manifest, and lists just that."""
    origin = Origin("")

    @abstractmethod
    def name(self) -> ItemName | None:
        """What the source calls the image."""

    def further_images(self) -> list[tuple[ItemName, "Source"]]:
        """The source's other names, each with its image, as an archive of several tags has them."""
        return []

    @abstractmethod
    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]: ...

    def has(self, descriptor: Descriptor) -> bool:
        """False if the blob is known to be absent, as other platforms' manifests often are from an archive."""
        return True

    def signature_holders(self, subject: Digest) -> Iterable[Descriptor]:
        """The manifests whose layers may be signatures of an index or a manifest."""
        return ()

    def expect(self, blobs: list[Descriptor], keep: list[Ref]) -> None:
        """These will be read, in this order. `keep` is what the import will find in the store."""
        return

    def in_place(self, descriptor: Descriptor) -> Callable[[], Reader] | None:
        """A way to read a blob at any offset, unverified, if the source has one."""
        return None

    def read(self, descriptor: Descriptor) -> Iterator[bytes]:
        """The blob. It is proven only once the last chunk has been taken."""
        known = _EMPTY_BLOBS.get(descriptor.digest, descriptor.data)
        return verified(self._chunks(descriptor) if known is None else [known], descriptor.digest, descriptor.size)

    def document(self, descriptor: Descriptor, what: str) -> bytes:
        with step(f"{what} {descriptor.digest.short}"):
            limits.check(descriptor.size, limits.DOCUMENT_SIZE, "its size")
            return b"".join(self.read(descriptor))
