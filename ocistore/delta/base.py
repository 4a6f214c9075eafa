"""The old image as a delta refers to it. Maker and applier must number its files alike, so both use this."""

from functools import cached_property

from ocistore.delta.listing import base_listing
from ocistore.delta.wire import Payload
from ocistore.formats.chunks import Bytes
from ocistore.formats.compression import CompressedBlocks
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.reader import ContentStore
from ocistore.store.records import Form, Image
from ocistore.tree.entry import Entry, Reader

SAME, PATCHED, NEW = range(3)
"""How a file's content travels."""


def payload_of(image: Image) -> Payload:
    forms = {layer.form for layer in image.stack}
    return Payload.TARS if forms <= {Form.TAR} else Payload.RAW if Form.RAW in forms else Payload.TREE


def entries_of(content: ContentStore, image: Image) -> list[Entry]:
    """A component's entries. A raw image counts as a single file."""
    if payload_of(image) is Payload.RAW:
        (layer,) = image.stack
        return [Entry(b"payload", 0o100400, size=layer.size, content=layer.digest.raw if layer.size else b"")]
    return list(content.tree(image.stack).entries())


class Base:
    """A delta's base: its layers, its metadata and its files."""

    def __init__(self, content: ContentStore, image: Image) -> None:
        self._content, self._image = content, image
        self.payload = payload_of(image)
        self._framing: tuple[int, CompressedBlocks] | None = None
        """That of the layer which was last asked for, with its number."""

    @cached_property
    def layers(self) -> list[LayerIndex]:
        return (
            [self._content.layer(layer.digest) for layer in self._image.stack] if self.payload is Payload.TARS else []
        )

    @cached_property
    def entries(self) -> list[list[Entry]]:
        """For each layer of a service; for a component, one list."""
        if self.payload is Payload.TARS:
            return [list(index.entries()) for index in self.layers]
        return [entries_of(self._content, self._image)]

    @cached_property
    def files(self) -> list[Entry]:
        """The files that have content. A delta names one by its position here."""
        return [entry for entries in self.entries for entry in entries if entry.size]

    def metadata(self, number: int) -> tuple[Reader, int]:
        """The framing of a layer, or the listing of a component, with its size: the old side of a patch."""
        if self.payload is not Payload.TARS:
            listing = base_listing(self.entries[0])
            return Bytes(listing), len(listing)
        if number >= len(self.layers):
            return Bytes(b""), 0
        if self._framing is None or self._framing[0] != number:
            self._framing = number, CompressedBlocks(self.layers[number].framing())
        return self._framing[1], self._framing[1].size
