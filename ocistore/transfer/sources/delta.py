"""A delta file, as the source of the documents that it carries."""

from collections.abc import Callable, Iterable

from ocistore.delta import wire
from ocistore.errors import NotFoundError
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import Origin
from ocistore.transfer.sources.source import Source


class DeltaSource(Source):
    """The documents that a delta carries. `chunks` reads the delta from its start, as often as it is called."""

    origin = Origin("delta")

    def __init__(self, chunks: Callable[[], Iterable[bytes]], size: int) -> None:
        self.chunks, self.size = chunks, size
        self.header, _ = wire.reading(chunks())
        self._documents = {Digest.of(document): document for document in self.header.documents}
        if self.header.root not in self._documents:
            raise wire.damaged("it lacks the image's index or manifest")
        self.root, self.index = Descriptor.of("", self._documents[self.header.root]), self.header.documents[0]

    def name(self) -> ItemName:
        return self.header.name

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        if descriptor.digest not in self._documents:
            raise NotFoundError("the delta lacks it")
        return [self._documents[descriptor.digest]]
