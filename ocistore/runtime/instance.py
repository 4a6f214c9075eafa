"""One instance of an installed item, with the documents and files that say how to run it."""

import os
import stat
from functools import cached_property

from ocistore.runtime.paths import real_path
from ocistore.spec import limits, oci
from ocistore.spec.instances import instance_id
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.tree.node import Tree


class Instance:
    """One instance of an item, with its parsed documents and its tree. The item must be in use."""

    def __init__(self, store: Store, item: Item, subject: str, index: int) -> None:
        self.item, self.subject, self.index = item, subject, index
        self.image, self._content = item.record.image, store.content
        self.config = oci.ImageConfig.parse(self._content.document(self.image.config))
        self.item_config = self._content.item_config(self.image)

    @property
    def instance_id(self) -> str:
        return instance_id(self.item.name.name, self.subject, self.index)

    @cached_property
    def tree(self) -> Tree:
        return self._content.tree(self.image.stack)

    def read_file(self, path: str) -> bytes | None:
        """A small file of the image; None if it has none there."""
        node = self.tree.find(path.encode())
        if node is None or not stat.S_ISREG(node.mode):
            return None
        limits.check(node.size, limits.DOCUMENT_SIZE, f"the size of the image's {path}")
        return b"".join(self._content.chunks(node.content, node.size))

    def has_room_for_file(self, path: str) -> bool:
        """Whether a file can be mounted there: the image has no directory in its place, and no file on the way."""
        real = os.fsencode(self.real_path(path))
        node, parent = self.tree.find(real), self.tree.find(os.path.dirname(real))
        return not (node and stat.S_ISDIR(node.mode)) and not (parent and not stat.S_ISDIR(parent.mode))

    def has_room_for_directory(self, path: str) -> bool:
        """Whether the image has a directory there, or nothing in the way of one."""
        real = os.fsencode(self.real_path(path))
        while (node := self.tree.find(real)) is None:
            real = os.path.dirname(real)
        return stat.S_ISDIR(node.mode)

    def real_path(self, path: str) -> str:
        """The path with the image's symlinks followed."""
        return real_path(path, self._link_at)

    def _link_at(self, path: str) -> str | None:
        directory, name = os.path.split(os.fsencode(path))
        parent = self.tree.find(directory)
        node = parent.children.get(name) if parent and parent.children else None
        return os.fsdecode(node.link) if node and node.link else None
