"""What stands where in the mount. `docs/mount.md` shows the layout.

Everything below the few top directories belongs to one item and never changes. A layer or blob that items share
belongs to one of them.
"""

import os
import stat
from collections.abc import Callable, Hashable, Iterable
from contextlib import closing
from functools import partial
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

from ocistore.spec.digest import Digest
from ocistore.spec.names import path_name
from ocistore.store.content.reader import BlobContent, ContentStore
from ocistore.store.layout import Kind
from ocistore.store.records import Form, Image, Item, Layer, Stack
from ocistore.tree.entry import Content, Entry
from ocistore.tree.merge import OPAQUE_XATTR, lowerdir, overlay_layer
from ocistore.tree.node import Node, Tree

T = TypeVar("T", bound=Hashable)

_DOCUMENT, _SECRET = 0o444, 0o400
# An overlay mounted without privilege reads the user.* form.
_OPAQUE = b"user.overlay.opaque" if os.geteuid() else OPAQUE_XATTR


class Folder(NamedTuple):
    """A directory of our own making."""

    item: Item | None
    children: Callable[[], "dict[bytes, Place]"]


class Subtree(NamedTuple):
    """A tree, or a single file, that is loaded when it is first needed."""

    item: Item
    file_type: int
    load: Callable[[], Tree]


Place = Folder | Subtree


class Namespace:
    def __init__(self, content: ContentStore) -> None:
        self._content = content
        self._items: list[Item] = []
        self._owners: dict[str, dict[Hashable, int]] = {}
        self._trees: WeakValueDictionary[Stack, Tree] = WeakValueDictionary()
        top: dict[bytes, Place] = {
            b"items": Folder(None, self._names),
            b"layers": Folder(None, lambda: {b"sha256": Folder(None, self._layers)}),
            b"blobs": Folder(None, lambda: {b"sha256": Folder(None, self._blobs)}),
        }
        self.root = Folder(None, lambda: top)

    def show(self, items: list[Item]) -> None:
        self._items = items

    def _names(self) -> dict[bytes, Place]:
        return {_name(item.name.name): Folder(None, partial(self._versions, item.name.name)) for item in self._items}

    def _versions(self, name: str) -> dict[bytes, Place]:
        items = (item for item in self._items if item.name.name == name)
        return {_name(item.name.version): Folder(item, partial(self._item, item)) for item in items}

    def _layers(self) -> dict[bytes, Place]:
        owners = self._assign(
            "layer",
            ((layer, item) for item in self._items for layer in item.record.layers if layer.form is not Form.RAW),
        )
        return {
            layer.digest.hex.encode(): Subtree(item, stat.S_IFDIR, partial(self._lowerdir, layer))
            for layer, item in owners.items()
        }

    def _blobs(self) -> dict[bytes, Place]:
        blobs = ((raw, item) for item in self._items for kind, raw in item.record.refs() if kind is Kind.BLOB)
        return {
            digest.hex.encode(): self._blob(item, digest, _DOCUMENT if digest in item.record.documents else _SECRET)
            for raw, item in self._assign("blob", blobs).items()
            for digest in [Digest.from_raw(raw)]
        }

    def _assign(self, group: str, uses: Iterable[tuple[T, Item]]) -> dict[T, Item]:
        """Give each shared thing to the newest item that has it, and leave it there while that item lasts."""
        earlier = self._owners.get(group, {})
        owners: dict[T, Item] = {}
        for thing, item in sorted(uses, key=lambda use: (earlier.get(use[0]) == use[1].id, use[1].id)):
            owners[thing] = item
        self._owners[group] = {thing: item.id for thing, item in owners.items()}
        return owners

    def _item(self, item: Item) -> dict[bytes, Place]:
        platforms: dict[bytes, Place] = {
            "-".join(filter(None, image.platform)).encode(): Folder(item, partial(self._image, item, image, 6))
            for image in item.record.images
            if image.platform
        }
        return self._image(item, item.record.image, 4) | {b"platforms": Folder(item, lambda: platforms)}

    def _image(self, item: Item, image: Image, depth: int) -> dict[bytes, Place]:
        """`depth` is how far its `layers` directory lies below the top of the mount."""
        documents = {
            b"image-index.json": item.record.indexes[0],
            b"manifest.json": image.manifest,
            b"image-config.json": image.config,
            b"item-config.json": image.item_config,
        }
        links: dict[bytes, Place] = {
            b"%d" % number: _symlink(item, f"{'../' * depth}layers/sha256/{layer.digest.hex}")
            for number, layer in enumerate(image.layers if image.has_tree else ())
        }
        return {
            **{name: self._blob(item, digest, _DOCUMENT) for name, digest in documents.items() if digest},
            b"layers": Folder(item, lambda: links),
            **({b"rootfs": Subtree(item, stat.S_IFDIR, partial(self._rootfs, image.stack))} if image.has_tree else {}),
            **self._payload(item, image.stack),
        }

    def _payload(self, item: Item, stack: Stack) -> dict[bytes, Place]:
        """Only a whole image is one. An increment, written to a partition, would leave nothing that boots."""
        match stack:
            case [Layer(Form.SQUASHFS, digest)]:
                return {b"payload": self._blob(item, digest, _SECRET)}
            case [Layer(Form.RAW, digest, size)]:
                node = partial(own_node, stat.S_IFREG | _SECRET, item.installed_at, size=size, content=digest.raw)
                return {b"payload": Subtree(item, stat.S_IFREG, lambda: Tree(node()))}
        return {}

    def _rootfs(self, stack: Stack) -> Tree:
        tree = self._trees.get(stack)
        if tree is None:
            tree = self._trees[stack] = self._content.tree(stack)
        return tree

    def _lowerdir(self, layer: Layer) -> Tree:
        if layer.form is Form.TAR:
            return lowerdir(self._content.entries(layer), _OPAQUE)
        if layer.form is Form.INCREMENT:
            return overlay_layer(self._content.entries(layer), _OPAQUE)
        return self._rootfs((layer,))

    def _blob(self, item: Item, digest: Digest, mode: int) -> Subtree:
        def load() -> Tree:
            content = BlobContent(self._content, digest)
            with closing(content.open()) as file:
                return Tree(own_node(stat.S_IFREG | mode, item.installed_at, size=file.size, content=content))

        return Subtree(item, stat.S_IFREG, load)


def own_node(mode: int, time: float, *, size: int = 0, link: bytes = b"", content: Content = b"") -> Node:
    """A node that no image made. It belongs to whoever mounted the store."""
    return Node(Entry(b"", mode, os.geteuid(), os.getegid(), int(time) * 10**9, size, 0, link, (), content))


def _symlink(item: Item, target: str) -> Subtree:
    return Subtree(item, stat.S_IFLNK, lambda: Tree(own_node(stat.S_IFLNK, item.installed_at, link=target.encode())))


def _name(text: str) -> bytes:
    return path_name(text).encode()
