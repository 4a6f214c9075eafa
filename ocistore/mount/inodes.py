"""Inode numbers for the mount's places and for the nodes of their trees, and the kernel's references to them.

A number is never given to a second file, so nothing that the kernel has cached can go stale.
"""

import stat
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterator

from ocistore.mount.places import Folder, Place, own_node
from ocistore.tree.node import Node, Tree

ROOT = 1


class InodeEntry:
    """A place that has an inode number: a folder, or the root of a subtree."""

    def __init__(self, number: int, place: Place, parent: "InodeEntry | None", name: bytes) -> None:
        self.number, self.place, self.parent, self.name = number, place, parent or self, name
        self.owner = place.owner
        self.references = 0
        """How many the kernel holds: to the folder, or to all of the subtree's nodes together."""
        self.children: dict[bytes, InodeEntry] = {}
        self.revision: object = -1
        """The state of the catalog that `children` shows."""
        self.tree: Tree | None = None
        self.base = 0
        """A node of the tree has this plus its number as its inode number; the root has the entry's."""
        self.known = array("q")
        """The kernel's references to each node."""
        self.opened: set[int] = set()
        """The nodes that have been opened since the kernel came to know them."""
        self.absent: set[tuple[int, bytes]] = set()
        """The names that were looked for in vain after its owner was removed, each with its directory's inode."""
        mode = stat.S_IFDIR | 0o755 if isinstance(place, Folder) else place.file_type
        self.placeholder = own_node(mode, place.time)
        """A folder's attributes. For a subtree, what a listing shows until its tree is loaded."""
        self.placeholder.links, self.placeholder.number = 1, 0

    @property
    def root(self) -> Node:
        return self.tree.root if self.tree else self.placeholder

    def inode(self, node_number: int) -> int:
        return self.base + node_number if node_number else self.number

    @property
    def path(self) -> bytes:
        """Below the mount point."""
        return b"" if self.parent is self else self.parent.path + b"/" + self.name

    def cached_names(self) -> Iterator[tuple[int, bytes]]:
        """The directory entries within the tree that the kernel may still have, deepest first."""
        tree, known = self.tree, self.known
        while self.absent:  # The kernel caches those too, and each keeps its directory alive.
            yield self.absent.pop()
        for node in reversed(tree.nodes if tree else ()):
            if node.children and (known[node.number] or not node.number):
                yield from (
                    (self.inode(node.number), name) for name, child in node.children.items() if known[child.number]
                )


class Inodes:
    """The table of inode numbers. It is not safe for threads: only the loop that serves the kernel changes it."""

    def __init__(self, root: Folder, unloaded: Callable[[InodeEntry], None]) -> None:
        self.root = InodeEntry(ROOT, root, None, b"")
        self.root.references = 1
        self.entries = {ROOT: self.root}
        """Those that the kernel knows."""
        self._next = ROOT + 1
        self._bases: list[int] = []
        self._loaded: list[InodeEntry] = []
        self._unloaded = unloaded

    def new_entry(self, place: Place, parent: InodeEntry, name: bytes) -> InodeEntry:
        self._next += 1
        return InodeEntry(self._next - 1, place, parent, name)

    def attach(self, entry: InodeEntry, tree: Tree) -> None:
        if not entry.base:  # A tree that is loaded again is the same tree, and keeps its numbers.
            entry.base, self._next = self._next, self._next + len(tree.nodes)
        entry.tree, entry.known = tree, array("q", bytes(8 * len(tree.nodes)))
        position = bisect_right(self._bases, entry.base)
        self._bases.insert(position, entry.base)
        self._loaded.insert(position, entry)

    def find(self, inode: int) -> tuple[InodeEntry, Node]:
        entry = self.entries.get(inode)
        if entry is not None:
            return entry, entry.root
        entry = self._loaded[bisect_right(self._bases, inode) - 1]
        assert entry.tree is not None
        return entry, entry.tree.nodes[inode - entry.base]

    def remember(self, entry: InodeEntry, node: Node) -> None:
        entry.references += 1
        if node.number:
            entry.known[node.number] += 1
        else:
            self.entries[entry.number] = entry

    def forget(self, inode: int, count: int) -> None:
        entry, node = self.find(inode)
        entry.references -= count
        if node.number:
            entry.known[node.number] -= count
            if not entry.known[node.number]:
                entry.opened.discard(node.number)
        if entry.references <= 0 and entry is not self.root:
            del self.entries[entry.number]
            self.unload(entry)

    def unload(self, entry: InodeEntry) -> None:
        if entry.tree is not None:
            position = self._loaded.index(entry)
            del self._bases[position], self._loaded[position]
            entry.tree, entry.known, entry.opened = None, array("q"), set()
            self._unloaded(entry)

    @property
    def loaded(self) -> list[InodeEntry]:
        return list(self._loaded)
