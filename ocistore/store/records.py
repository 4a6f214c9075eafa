"""What the catalog records about an item."""

import json
from collections.abc import Iterator
from enum import StrEnum
from typing import Any, NamedTuple

from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform
from ocistore.store.layout import Kind, Ref


class Form(StrEnum):
    """How a layer is stored."""

    TAR = "tar"
    """As a layer index and its objects, by diff_id."""
    SQUASHFS = "squashfs"
    """A whole filesystem, as a blob that is read in place."""
    INCREMENT = "increment"
    """The same, but it lies over the layers below it."""
    RAW = "raw"
    """A partition image, inflated, as an object."""
    TREE = "tree"
    """What a delta made of a component: a layer index that lists a whole filesystem."""


_KINDS = {Form.SQUASHFS: Kind.BLOB, Form.INCREMENT: Kind.BLOB, Form.RAW: Kind.OBJECT}


class Hold(StrEnum):
    """Why an item may not be deleted."""

    PINNED = "pinned"
    DESIRED = "desired"
    PREPARED = "prepared"
    OPEN = "open"


class Layer(NamedTuple):
    form: Form
    digest: Digest
    size: int
    """In its stored form, before any sharing."""

    @property
    def ref(self) -> Ref:
        return _KINDS.get(self.form, Kind.LAYER), self.digest.raw


Stack = tuple[Layer, ...]
"""The layers of a tree, lowest first."""


def chain_digest(stack: Stack) -> Digest:
    """Names a stack's content, however it was compressed or packaged. For tars it is OCI's ChainID."""
    digest = stack[0].digest if stack else Digest.of(b"")
    for layer in stack[1:]:
        digest = Digest.of(f"{digest} {layer.digest}".encode())
    return digest


class Image(NamedTuple):
    """An item for one platform."""

    platform: Platform | None
    manifest: Digest
    config: Digest
    item_config: Digest | None
    layers: tuple[Layer, ...]
    """In the manifest's order."""
    stack: Stack
    content_digest: Digest
    """What a delta names its base by. An image that a delta made takes the digest of the one that it stands for."""
    kept_blobs: tuple[Digest, ...] = ()
    """Layers that are also stored as they came."""

    @property
    def base(self) -> Stack:
        """What lies under an increment."""
        return (
            self.stack[: len(self.stack) - len(self.layers)]
            if self.layers and self.layers[0].form is Form.INCREMENT
            else ()
        )

    @property
    def has_tree(self) -> bool:
        return not any(layer.form is Form.RAW for layer in self.stack)

    @property
    def documents(self) -> tuple[Digest, ...]:
        return self.manifest, self.config, *filter(None, [self.item_config])


class Record(NamedTuple):
    """All that an import decides about an item. It never changes."""

    type: str
    digest: Digest
    """Of the index or manifest that the source named."""
    indexes: tuple[Digest, ...]
    """The item's index, then those nested in it."""
    images: tuple[Image, ...]
    """The first is the one for the installed platform."""

    @property
    def image(self) -> Image:
        return self.images[0]

    @property
    def layers(self) -> list[Layer]:
        return list(dict.fromkeys(layer for image in self.images for layer in (*image.stack, *image.layers)))

    @property
    def documents(self) -> list[Digest]:
        return [*self.indexes, *(digest for image in self.images for digest in image.documents)]

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)

    def refs(self) -> Iterator[Ref]:
        """The stored files that it names. Layer indexes name the objects."""
        for digest in (*self.documents, *(blob for image in self.images for blob in image.kept_blobs)):
            yield Kind.BLOB, digest.raw
        for layer in self.layers:
            yield layer.ref

    def all_refs(self) -> Iterator[Ref]:
        """Also those that are made when they are first needed, and so may not be there."""
        yield from self.refs()
        for image in self.images:
            yield Kind.EROFS, chain_digest(image.stack).raw

    def encode(self) -> str:
        return json.dumps(
            self._asdict() | {"images": [image._asdict() for image in self.images]}, separators=(",", ":")
        )

    @classmethod
    def decode(cls, text: str) -> "Record":
        fields = json.loads(text)
        indexes, images = map(Digest, fields["indexes"]), map(_image, fields["images"])
        return cls(fields["type"], Digest(fields["digest"]), tuple(indexes), tuple(images))


def _image(fields: dict[str, Any]) -> Image:
    def layers(key: str) -> Stack:
        return tuple(Layer(Form(form), Digest(digest), size) for form, digest, size in fields[key])

    return Image(
        fields["platform"] and Platform(*fields["platform"]),
        Digest(fields["manifest"]),
        Digest(fields["config"]),
        fields["item_config"] and Digest(fields["item_config"]),
        layers("layers"),
        layers("stack"),
        Digest(fields["content_digest"]),
        tuple(map(Digest, fields["kept_blobs"])),
    )


class Item(NamedTuple):
    id: int
    """Never used twice, so it stands for this content even after the name is given to other content."""
    name: ItemName
    record: Record
    removed: bool
    """The name is gone, and the data stays only until its last reader lets go."""
    retired: bool
    installed_at: float
    last_used: float
    """By the machine's date, for people."""
    idle_since: float
    """When its TTL started, by the store's own clock."""


class Bundle(NamedTuple):
    """A runtime bundle. It holds its item for as long as its rootfs is mounted."""

    directory: str
    item_id: int
    source: str
    """What the mount table gives as the source of its rootfs, and of no other mount."""
    instance: str
    """The id of the instance that it is for."""
