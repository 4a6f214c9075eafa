"""Inode numbers for the mount's places and for the nodes of their trees, and the kernel's references to them.

A number is never given to a second file, so nothing that the kernel has cached can go stale.
"""

import stat
import time
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterator

from ocistore.mount.namespace import Folder, Place, own_node
from ocistore.tree.node import Node, Tree

ROOT = 1


class Anchor:
    """A place that has an inode number: a folder, or the root of a graft."""

    def __init__(self, number: int, place: Place, parent: "Anchor | None", name: bytes) -> None:
        self.number, self.place, self.parent, self.name = number, place, parent or self, name
        self.item_id = place.item.id if place.item else 0
        self.references = 0
        """How many the kernel holds: to the folder, or to all of the graft's nodes together."""
        self.children: dict[bytes, Anchor] = {}
        self.revision = -1
        """The state of the catalog that `children` shows."""
        self.tree: Tree | None = None
        self.base = 0
        """A node of the tree has this plus its number as its inode number; the root has the anchor's."""
        self.known = array("q")
        """The kernel's references to each node."""
        self.opened: set[int] = set()
        """The nodes that have been opened since the kernel came to know them."""
        mode = stat.S_IFDIR | 0o755 if isinstance(place, Folder) else place.file_type
        self.stand_in = own_node(mode, place.item.installed_at if place.item else time.time())
        """A folder's attributes. For a graft, what a listing shows until its tree is loaded."""
        self.stand_in.links, self.stand_in.number = 1, 0

    @property
    def root(self) -> Node:
        return self.tree.root if self.tree else self.stand_in

    def inode(self, node_number: int) -> int:
        return self.base + node_number if node_number else self.number

    def cached_names(self) -> Iterator[tuple[int, bytes]]:
        """The directory entries within the tree that the kernel may still have, deepest first."""
        tree, known = self.tree, self.known
        for node in reversed(tree.nodes if tree else ()):
            if node.children and (known[node.number] or not node.number):
                yield from (
                    (self.inode(node.number), name) for name, child in node.children.items() if known[child.number]
                )


class Inodes:
    """Not safe for threads: only the loop that serves the kernel changes it."""

    def __init__(self, root: Folder, unloaded: Callable[[Anchor], None]) -> None:
        self.root = Anchor(ROOT, root, None, b"")
        self.root.references = 1
        self.anchors = {ROOT: self.root}
        """Those that the kernel knows."""
        self._next = ROOT + 1
        self._bases: list[int] = []
        self._loaded: list[Anchor] = []
        self._unloaded = unloaded

    def anchor(self, place: Place, parent: Anchor, name: bytes) -> Anchor:
        self._next += 1
        return Anchor(self._next - 1, place, parent, name)

    def graft(self, anchor: Anchor, tree: Tree) -> None:
        if not anchor.base:  # A tree that is loaded again is the same tree, and keeps its numbers.
            anchor.base, self._next = self._next, self._next + len(tree.nodes)
        anchor.tree, anchor.known = tree, array("q", bytes(8 * len(tree.nodes)))
        position = bisect_right(self._bases, anchor.base)
        self._bases.insert(position, anchor.base)
        self._loaded.insert(position, anchor)

    def find(self, inode: int) -> tuple[Anchor, Node]:
        anchor = self.anchors.get(inode)
        if anchor is not None:
            return anchor, anchor.root
        anchor = self._loaded[bisect_right(self._bases, inode) - 1]
        assert anchor.tree is not None
        return anchor, anchor.tree.nodes[inode - anchor.base]

    def remember(self, anchor: Anchor, node: Node) -> None:
        anchor.references += 1
        if node.number:
            anchor.known[node.number] += 1
        else:
            self.anchors[anchor.number] = anchor

    def forget(self, inode: int, count: int) -> None:
        anchor, node = self.find(inode)
        anchor.references -= count
        if node.number:
            anchor.known[node.number] -= count
            if not anchor.known[node.number]:
                anchor.opened.discard(node.number)
        if anchor.references <= 0 and anchor is not self.root:
            del self.anchors[anchor.number]
            self.unload(anchor)

    def unload(self, anchor: Anchor) -> None:
        if anchor.tree is not None:
            position = self._loaded.index(anchor)
            del self._bases[position], self._loaded[position]
            anchor.tree, anchor.known, anchor.opened = None, array("q"), set()
            self._unloaded(anchor)

    @property
    def loaded(self) -> list[Anchor]:
        return list(self._loaded)
