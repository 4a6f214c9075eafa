"""What the catalog records about an item."""

from collections.abc import Collection, Iterator, Mapping
from enum import StrEnum
from itertools import accumulate
from types import MappingProxyType
from typing import NamedTuple

from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform, host_first
from ocistore.spec.signatures import Signature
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
    CONTAINERD = "containerd"
    PODMAN = "podman"


class Layer(NamedTuple):
    """One layer, as it is stored."""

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
    return chain_digests(stack)[-1] if stack else Digest.of(b"")


def chain_digests(stack: Stack) -> list[Digest]:
    """That of its lowest layer, that of the lowest two, and so on."""
    return list(accumulate((layer.digest for layer in stack), lambda below, top: Digest.of(f"{below} {top}".encode())))


def metadata_name(stack: Stack, *, masking: bool) -> bytes:
    """The name of a stack's metadata image. Before Linux 6.5 it takes one that masks the layers under it."""
    digest = chain_digest(stack)
    return (Digest.of(f"{digest} masking".encode()) if masking else digest).raw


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
    signatures: tuple[Signature, ...] = ()

    def merged_with(self, old: "Record") -> "Image":
        """This image, with the signatures that an earlier install of it had too."""
        twins = (each for each in old.images if (each.manifest, each.stack) == (self.manifest, self.stack))
        keys = {each.key for each in self.signatures}
        earlier = (each for twin in twins for each in twin.signatures if each.key not in keys)
        return self._replace(signatures=(*self.signatures, *earlier))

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
    """All that an install decides about an item. Its content never changes."""

    type: str
    digest: Digest
    """Of the index or manifest that the source named."""
    indexes: tuple[Digest, ...]
    """The item's index, then those nested in it."""
    images: tuple[Image, ...]
    """The first is the one at `rootfs`."""
    origins: tuple[str, ...] | None = ()
    """Fingerprints of the package or the deployment bundle that it came from. None if an early release installed it."""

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
            yield from ((Kind.EROFS, metadata_name(image.stack, masking=each)) for each in (False, True))

    def content(self) -> "Record":
        """All but where it came from and who vouches for it, which a later install may change."""
        return self._replace(images=tuple(each._replace(signatures=()) for each in self.images), origins=())

    def merged_with(self, old: "Record") -> "Record":
        """What installing this gives where `old` has the name. Another platform of the same image adds to the item."""
        if old.digest != self.digest:
            return self
        images = tuple(image.merged_with(old) for image in self.images)
        if {image.platform for image in old.images} - {image.platform for image in images}:
            images = tuple(host_first({image.platform: image for image in (*old.images, *images)}.values()))
        trees = {(image.manifest, image.stack) for image in images}
        has_all = self.type == old.type and trees.issuperset((image.manifest, image.stack) for image in old.images)
        return self._replace(images=images, origins=self.origins or (old.origins if has_all else ()))


_LOST = Digest("sha256:" + "0" * 64)
_LOST_STACK = (Layer(Form.TAR, _LOST, 0),)
LOST_RECORD = Record("service", _LOST, (_LOST,), (Image(None, _LOST, _LOST, None, _LOST_STACK, _LOST_STACK, _LOST),))
"""What stands in for a record that cannot be read, so that its item keeps its name and its holds."""


class Item(NamedTuple):
    """A row of the catalog: a name, the content that it stands for, and how that has been used."""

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


ONLY_PACKS = "-packed-"
"""In the source of a bundle whose objects were all in packs when it was prepared."""
NEWEST_PACK = "-upto"
"""In the source of a bundle, before the number of the newest pack that had any of its objects then."""


class Bundle(NamedTuple):
    """A runtime bundle. It holds its item for as long as its rootfs is mounted."""

    directory: str
    item_id: int
    source: str
    """What the mount table gives as the source of its rootfs, and of no other mount."""
    instance: str
    """The id of the instance that it is for; `containerd` for a tree that the snapshotter has mounted."""

    @property
    def is_for_containerd(self) -> bool:
        return self.instance == Hold.CONTAINERD

    @property
    def may_read_plain_objects(self) -> bool:
        return ONLY_PACKS not in self.source

    @property
    def newest_pack(self) -> int:
        """It reads no copy that a pack up to this number has replaced. A source that does not say gives 0."""
        number = self.source.partition(NEWEST_PACK)[2].partition("-")[0]
        return int(number) if number.isdecimal() else 0


class Changes(NamedTuple):
    """What changes in the catalog in one transaction, beside the items that are added."""

    desired: Collection[ItemName] | None = None
    """The items that the desired status holds from now on; it holds no others. None leaves those holds alone."""
    retire: Collection[ItemName] = ()
    notes: Mapping[str, object] = MappingProxyType({})
    """JSON values, by name."""
    origins: Mapping[ItemName, tuple[str, ...]] = MappingProxyType({})
    """For installed items whose record has none."""
    expected: Mapping[str, object] = MappingProxyType({})
    """The values that notes must still have. Otherwise nothing changes, and the commit raises `WriteConflict`."""


class WriteConflict(Exception):
    """The refusal of changes that were worked out from what another process has changed since. They are made anew."""


NO_CHANGES = Changes()
