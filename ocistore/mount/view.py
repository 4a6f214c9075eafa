"""The mount as a read-only filesystem, with no FUSE type in it.

One thread calls it. A call that would have to wait, for the catalog or for a tree, raises `Wait` instead: the caller
does the work on another thread, and calls again. So a large image that is being loaded stalls nobody else.
"""

import errno
import itertools
import stat
import time
from collections.abc import Callable
from typing import NamedTuple

from ocistore.errors import IntegrityError
from ocistore.mount.holds import MountHolds
from ocistore.mount.inodes import InodeEntry, Inodes
from ocistore.mount.namespace import Folder, Namespace, Subtree
from ocistore.store.content.reader import backing
from ocistore.store.layout import Ref
from ocistore.store.store import Store
from ocistore.tree.entry import Reader
from ocistore.tree.node import Node

# How long the kernel may believe an answer, in seconds.
FOREVER, BRIEFLY, NOT_AT_ALL = 10**9, 0.5, 0

# Our copy of the catalog is stale once its file has been written. File times are coarse, so also after this long.
_FRESH = 0.2
_MOST_PROVEN = 100_000
_SMALL = 128 << 10


class Wait(Exception):
    """Run `work` on any thread, then the function that it returns on the view's own thread."""

    def __init__(self, key: object, work: Callable[[], Callable[[], None]]) -> None:
        self.key, self.work = key, work


class Answer(NamedTuple):
    inode: int
    node: Node
    validity: float


class _OpenFile:
    __slots__ = ("entry", "node", "reader")

    def __init__(self, entry: InodeEntry, node: Node) -> None:
        self.entry, self.node = entry, node
        self.reader: Reader | None = None


class View:
    def __init__(self, store: Store, group: int | None = None, *, verify_reads: bool = False) -> None:
        self._store = store
        self._namespace = Namespace(store.content)
        self.holds = MountHolds(store)
        self.inodes = Inodes(self._namespace.root, lambda entry: self.holds.end_lease(entry.item_id))
        self.shown: set[int] = set()
        """The ids of the items that have a name."""
        self._revision: object = None
        """The state of the catalog that is shown."""
        self._checked, self._written = -_FRESH, 0
        self.proven: set[Ref] | None = set() if verify_reads else None
        """The stored files that have been hashed, if reads are verified."""
        self._handles = itertools.count(1)
        self._files: dict[int, _OpenFile] = {}
        self._listings: dict[int, tuple[InodeEntry, Node, list[bytes]]] = {}
        top = self.inodes.root.placeholder
        top.mode, top.gid = stat.S_IFDIR | 0o750, top.gid if group is None else group

    def refresh(self) -> Callable[[], None]:
        """Read the catalog, on any thread. The result is to be called on the view's own."""
        written, revision = self._store.catalog.last_written(), self._store.catalog.revision()
        items = None if revision == self._revision else self._store.catalog.items()

        def show() -> None:
            self._checked, self._written = time.monotonic(), written
            if items is not None:
                self._namespace.show(items)
                self._revision, self.shown = revision, {item.id for item in items}

        return show

    def attributes(self, inode: int) -> Answer:
        entry, node = self._find(inode)
        if isinstance(entry.place, Folder):
            self._children(entry)
        return Answer(inode, node, FOREVER if entry.item_id else BRIEFLY)

    def node(self, inode: int) -> Node:
        return self._find(inode)[1]

    def lookup(self, parent: int, name: bytes) -> Answer | None:
        """Counts as a reference, until `forget`. None means that the name will never be there."""
        entry, directory = self._find(parent)
        if entry.tree is not None:
            node = directory.children.get(name) if directory.children else None
            if node is None:
                return None
            self.inodes.remember(entry, node)
            return Answer(entry.base + node.number, node, FOREVER)
        child = self._children(entry).get(name)
        if child is None:
            if entry.item_id:
                return None
            raise OSError(errno.ENOENT, "not there for now")
        if isinstance(child.place, Folder):
            self._children(child)
        self._load(child)
        self.inodes.remember(child, child.root)
        return Answer(child.number, child.root, FOREVER if entry.item_id else BRIEFLY)

    def forget(self, inode: int, count: int) -> None:
        self.inodes.forget(inode, count)

    def open_directory(self, inode: int) -> int:
        entry, node = self._find(inode)
        names = (node.children or ()) if entry.tree is not None else self._children(entry)
        handle = next(self._handles)
        self._listings[handle] = entry, node, [b".", b"..", *names]
        if entry.tree is not None:
            self.holds.opened(entry.item_id)
        return handle

    def list_directory(self, handle: int, start: int, offer: Callable[[bytes, Answer, int], bool]) -> None:
        """Offer entries from position `start` on, each with the position after it, until one is turned down."""
        entry, directory, names = self._listings[handle]
        for position in range(start, len(names)):
            name = names[position]
            if position < 2:
                owner, answer = None, self._dots(entry, directory, position)
            elif entry.tree is not None and directory.children:
                node = directory.children[name]
                owner, answer = entry, Answer(entry.base + node.number, node, FOREVER)
            elif (owner := entry.children.get(name)) is not None:
                # Listing must not load every tree. What the kernel may not cache, it asks for when it needs it.
                answer = Answer(owner.number, owner.root, NOT_AT_ALL)
            else:
                continue
            if not offer(name, answer, position + 1):
                return
            if owner is not None:
                self.inodes.remember(owner, answer.node)

    def close_directory(self, handle: int) -> None:
        entry, _, _ = self._listings.pop(handle)
        if isinstance(entry.place, Subtree):
            self.holds.closed(entry.item_id)

    def open(self, inode: int) -> int:
        entry, node = self._find(inode)
        if self.proven is not None:
            self._prove(node, self.proven)
        handle = next(self._handles)
        self._files[handle] = _OpenFile(entry, node)
        self.holds.used.add(entry.item_id)
        self.holds.opened(entry.item_id)
        return handle

    def first_read(self, handle: int) -> bytes:
        """A small file's content, if this is its first open: then no read of it can be under way."""
        file = self._files[handle]
        if file.node.size > _SMALL or file.node.number in file.entry.opened:
            return b""
        file.entry.opened.add(file.node.number)
        return self.read(handle, 0, file.node.size)

    def read(self, handle: int, offset: int, size: int) -> bytes:
        file = self._files[handle]
        if file.reader is None:  # Late, since the kernel serves most opens from its cache.
            file.reader = self._store.content.open(file.node.content, file.node.size)
        return file.reader.read(offset, size)

    def close(self, handle: int) -> None:
        file = self._files.pop(handle)
        self.holds.closed(file.entry.item_id)
        self.holds.used.add(file.entry.item_id)
        if file.reader is not None:
            file.reader.close()

    def _find(self, inode: int) -> tuple[InodeEntry, Node]:
        entry, node = self.inodes.find(inode)
        if entry.tree is None:
            self._load(entry)
        return entry, node

    def _prove(self, node: Node, proven: set[Ref]) -> None:
        ref = backing(node.content)
        if ref is None or ref in proven:
            return

        def prove() -> Callable[[], None]:
            if not self._store.content.is_intact(*ref):
                raise IntegrityError(f"the stored file {ref[1].hex()} is damaged; run `ocistore verify --repair`")
            return lambda: proven.add(ref)

        if len(proven) > _MOST_PROVEN:
            proven.clear()
        raise Wait(ref, prove)

    def _dots(self, entry: InodeEntry, directory: Node, position: int) -> Answer:
        if position == 0:
            inode = entry.inode(directory.number)
        elif entry.tree is not None and directory.number:
            inode = entry.inode(entry.tree.parents[directory.number])
        else:
            inode = entry.parent.number
        return Answer(inode, directory, NOT_AT_ALL)

    def _load(self, entry: InodeEntry) -> None:
        place = entry.place
        if entry.tree is not None or isinstance(place, Folder):
            return

        def load() -> Callable[[], None]:
            self.holds.lease(entry.item_id)
            try:
                tree = place.load()
            except BaseException:
                self.holds.end_lease(entry.item_id)
                raise
            return lambda: self.inodes.attach(entry, tree)

        raise Wait(entry, load)

    def _is_stale(self) -> bool:
        return time.monotonic() - self._checked > _FRESH or self._store.catalog.last_written() != self._written

    def _children(self, entry: InodeEntry) -> dict[bytes, InodeEntry]:
        assert isinstance(entry.place, Folder)
        if not entry.item_id and self._is_stale():
            raise Wait("catalog", self.refresh)
        revision = 0 if entry.item_id else self._revision
        if entry.revision != revision:
            children = {}
            for name, place in sorted(entry.place.children().items()):
                child = entry.children.get(name)
                same = child is not None and child.item_id == (place.item.id if place.item else 0)
                children[name] = child if child and same else self.inodes.new_entry(place, entry, name)
            entry.children, entry.revision = children, revision
            entry.placeholder.links = 2 + sum(stat.S_ISDIR(child.placeholder.mode) for child in children.values())
        return entry.children
