"""What stands where in the mount. `docs/mount.md` shows the layout.

Everything below the few top directories never changes, and has an *owner*, whose data it shows. Under `items` that is
an item. Under `layers` and `blobs` it is a stored file, since the kernel does not say through which item it came there.
"""

import os
import stat
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from weakref import WeakValueDictionary

from ocistore.mount.places import Folder, Place, Subtree, own_node, symlink
from ocistore.mount.podman_folders import PodmanFolders
from ocistore.spec.digest import Digest
from ocistore.spec.names import path_name
from ocistore.store.content.reader import BlobContent
from ocistore.store.layout import Kind
from ocistore.store.locks import Leasable
from ocistore.store.records import Form, Image, Item, Layer, Stack
from ocistore.store.store import Store
from ocistore.tree.merge import OPAQUE_XATTR, lowerdir, overlay_layer
from ocistore.tree.node import Tree

_DOCUMENT, _SECRET = 0o444, 0o400
# An overlay mounted without privilege reads the user.* form.
_OPAQUE = b"user.overlay.opaque" if os.geteuid() else OPAQUE_XATTR


class Namespace:
    """The folders and subtrees of the mount, for the items that it has been shown."""

    def __init__(self, store: Store) -> None:
        self._content, self._started = store.content, time.time()
        self._items: list[Item] = []
        self._users: dict[Leasable, list[int]] = {}
        self._trees: WeakValueDictionary[Stack, Tree] = WeakValueDictionary()
        top: dict[bytes, Place] = {
            b"items": self._changing(self._names),
            b"layers": self._changing(lambda: {b"sha256": self._changing(self._layers)}),
            b"blobs": self._changing(lambda: {b"sha256": self._changing(self._blobs)}),
            b"podman": PodmanFolders(store, lambda: self._items, self._rootfs, self._started).root,
        }
        self.root = self._changing(lambda: top)

    def show(self, items: list[Item]) -> None:
        self._items, self._users = items, {item.id: [item.id] for item in items}
        for item in items:
            for ref in set(item.record.refs()):
                self._users.setdefault(ref, []).append(item.id)

    def has(self, owner: Leasable) -> bool:
        """Whether it is an item with a name, or a file of one."""
        return owner in self._users

    def items_of(self, owner: Leasable) -> list[int]:
        return [owner] if isinstance(owner, int) else self._users.get(owner, [])

    def item_of(self, owner: Leasable) -> int | None:
        """The item that is in use when this is. For a file that several items share, that cannot be told."""
        users = self.items_of(owner)
        return users[0] if len(users) == 1 else None

    def _changing(self, children: Callable[[], dict[bytes, Place]]) -> Folder:
        return Folder(None, self._started, children)

    def _names(self) -> dict[bytes, Place]:
        names = {item.name.name for item in self._items}
        return {_name(name): self._changing(partial(self._versions, name)) for name in names}

    def _versions(self, name: str) -> dict[bytes, Place]:
        items = (item for item in self._items if item.name.name == name)
        return {_name(item.name.version): _folder(item, partial(self._item, item)) for item in items}

    def _layers(self) -> dict[bytes, Place]:
        return {
            layer.digest.hex.encode(): Subtree(
                layer.ref, item.installed_at, stat.S_IFDIR, partial(self._lowerdir, layer)
            )
            for item in self._items
            for layer in item.record.layers
            if layer.form is not Form.RAW
        }

    def _blobs(self) -> dict[bytes, Place]:
        blobs: dict[bytes, Place] = {}
        for item in self._items:
            for kind, raw in item.record.refs():
                if kind is Kind.BLOB:
                    digest = Digest.from_raw(raw)
                    mode = _DOCUMENT if digest in item.record.documents else _SECRET
                    blobs[digest.hex.encode()] = self._blob(item, digest, mode)._replace(owner=(kind, raw))
        return blobs

    def _item(self, item: Item) -> dict[bytes, Place]:
        platforms: dict[bytes, Place] = {
            "-".join(filter(None, image.platform)).encode(): _folder(item, partial(self._image, item, image, 6))
            for image in item.record.images
            if image.platform
        }
        return self._image(item, item.record.image, 4) | {b"platforms": _folder(item, lambda: platforms)}

    def _image(self, item: Item, image: Image, depth: int) -> dict[bytes, Place]:
        """`depth` is how far its `layers` directory lies below the top of the mount."""
        documents = {
            b"image-index.json": item.record.indexes[0],
            b"manifest.json": image.manifest,
            b"image-config.json": image.config,
            b"item-config.json": image.item_config,
        }
        links: dict[bytes, Place] = {
            b"%d" % number: symlink(
                f"{'../' * depth}layers/sha256/{layer.digest.hex}".encode(), item.installed_at, item.id
            )
            for number, layer in enumerate(image.layers if image.has_tree else ())
        }
        return {
            **{name: self._blob(item, digest, _DOCUMENT) for name, digest in documents.items() if digest},
            b"layers": _folder(item, lambda: links),
            **(
                {b"rootfs": Subtree(item.id, item.installed_at, stat.S_IFDIR, partial(self._rootfs, image.stack))}
                if image.has_tree
                else {}
            ),
            **self._payload(item, image.stack),
        }

    def _payload(self, item: Item, stack: Stack) -> dict[bytes, Place]:
        """The file `payload`, for a whole image. An increment, written to a partition, would not boot."""
        match stack:
            case [Layer(Form.SQUASHFS, digest)]:
                return {b"payload": self._blob(item, digest, _SECRET)}
            case [Layer(Form.RAW, digest, size)]:
                node = partial(own_node, stat.S_IFREG | _SECRET, item.installed_at, size=size, content=digest.raw)
                return {b"payload": Subtree(item.id, item.installed_at, stat.S_IFREG, lambda: Tree(node()))}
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

        return Subtree(item.id, item.installed_at, stat.S_IFREG, load)


def _folder(item: Item, children: Callable[[], dict[bytes, Place]]) -> Folder:
    return Folder(item.id, item.installed_at, children)


def _name(text: str) -> bytes:
    return path_name(text).encode()
