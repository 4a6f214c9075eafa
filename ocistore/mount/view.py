"""The mount as a read-only filesystem, with no FUSE type in it.

One thread calls it. A call that would have to wait, for the catalog or for a tree, raises `Wait` instead: the caller
does the work on another thread, and calls again. So a large image that is being loaded stalls nobody else.
"""

import errno
import itertools
import stat
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ocistore.errors import FormatError, IntegrityError
from ocistore.mount.holds import MountHolds
from ocistore.mount.inodes import InodeEntry, Inodes
from ocistore.mount.namespace import Namespace
from ocistore.mount.places import Folder, Place
from ocistore.store.content.reader import backing
from ocistore.store.layout import Ref
from ocistore.store.locks import Leasable
from ocistore.store.store import Store
from ocistore.tree.entry import Reader
from ocistore.tree.node import Node

# How long the kernel may believe an answer, in seconds.
FOREVER, BRIEFLY, NOT_AT_ALL = 10**9, 0.5, 0

# Our copy of the catalog is stale once its file has been written. File times are coarse, so also after this long.
_FRESH = 0.2
_MOST_PROVEN = _MOST_ABSENT = 100_000
_SMALL = 128 << 10


class Wait(Exception):
    """A call that cannot be answered yet. Run `work` on any thread, then what it returns on the view's own."""

    def __init__(self, key: object, work: Callable[[], Callable[[], None]]) -> None:
        self.key, self.work = key, work


class Answer(NamedTuple):
    """An inode's attributes, and for how many seconds the kernel may believe them."""

    inode: int
    node: Node
    validity: float


class _OpenFile:
    """A file that the kernel has open, and the owners that it counts as open."""

    __slots__ = ("entry", "node", "owners", "reader")

    def __init__(self, entry: InodeEntry, node: Node, owners: tuple[Leasable, ...]) -> None:
        self.entry, self.node, self.owners = entry, node, owners
        self.reader: Reader | None = None


class View:
    """The calls of a read-only filesystem, by inode number and handle."""

    def __init__(self, store: Store, group: int | None = None, *, verify_reads: bool = False) -> None:
        self._store = store
        self.namespace = Namespace(store)
        self.holds = MountHolds(store)
        self.inodes = Inodes(self.namespace.root, self._end_lease)
        self._revision: object = None
        """The state of the catalog that is shown."""
        self._checked, self._written = -_FRESH, 0
        self.proven: set[Ref] | None = set() if verify_reads else None
        """The stored files that have been hashed, if reads are verified."""
        self.suspects: set[int] = set()
        """The items in which a read has failed. Whoever has them verified takes them out."""
        self._handles = itertools.count(1)
        self._files: dict[int, _OpenFile] = {}
        self._listings: dict[int, tuple[InodeEntry, Node, list[bytes], tuple[Leasable, ...]]] = {}
        top = self.inodes.root.placeholder
        top.mode, top.gid = stat.S_IFDIR | 0o750, top.gid if group is None else group

    def refresh(self) -> Callable[[], None]:
        """Read the catalog, on any thread. The result is to be called on the view's own."""
        written, revision = self._store.catalog.last_written(), self._store.catalog.revision()
        items = None if revision == self._revision else self._store.catalog.items()

        def show() -> None:
            self._checked, self._written = time.monotonic(), written
            if items is not None:
                self.namespace.show(items)
                self._revision = revision

        return show

    def attributes(self, inode: int) -> Answer:
        entry, node = self._find(inode)
        if isinstance(entry.place, Folder):
            self._children(entry)
        return Answer(inode, node, FOREVER if entry.owner else BRIEFLY)

    def node(self, inode: int) -> Node:
        return self._find(inode)[1]

    def lookup(self, parent: int, name: bytes) -> Answer | None:
        """Counts as a reference, until `forget`. None means that the name will never be there."""
        entry, directory = self._find(parent)
        if entry.tree is not None:
            node = directory.children.get(name) if directory.children else None
            if node is None:
                if entry.owner and not self.namespace.has(entry.owner) and len(entry.absent) < _MOST_ABSENT:
                    entry.absent.add((parent, name))
                return None
            self.inodes.remember(entry, node)
            return Answer(entry.base + node.number, node, FOREVER)
        child = self._children(entry).get(name)
        if child is None:
            if entry.owner:
                return None
            raise OSError(errno.ENOENT, "not there for now")
        if isinstance(child.place, Folder):
            self._children(child)
        self._load(child)
        self.inodes.remember(child, child.root)
        if child.tree and not child.owner:  # podman's lists belong together, so none may lag behind another.
            return Answer(child.number, child.root, NOT_AT_ALL)
        return Answer(child.number, child.root, FOREVER if entry.owner else BRIEFLY)

    def forget(self, inode: int, count: int) -> None:
        self.inodes.forget(inode, count)

    def open_directory(self, inode: int) -> int:
        entry, node = self._find(inode)
        names = (node.children or ()) if entry.tree is not None else self._children(entry)
        handle = next(self._handles)
        owners = self._owners(entry)
        self._listings[handle] = entry, node, [b".", b"..", *names], owners
        self.holds.opened(owners)
        return handle

    def list_directory(self, handle: int, start: int, offer: Callable[[bytes, Answer, int], bool]) -> None:
        """Offer entries from position `start` on, each with the position after it, until one is turned down."""
        entry, directory, names, _ = self._listings[handle]
        for position in range(start, len(names)):
            name = names[position]
            if position < 2:
                counted, answer = None, self._dots(entry, directory, position)
            elif entry.tree is not None and directory.children:
                node = directory.children[name]
                counted, answer = entry, Answer(entry.base + node.number, node, FOREVER)
            elif (counted := entry.children.get(name)) is not None:
                # Listing must not load every tree. What the kernel may not cache, it asks for when it needs it.
                answer = Answer(counted.number, counted.root, NOT_AT_ALL)
            else:
                continue
            if not offer(name, answer, position + 1):
                return
            if counted is not None:
                self.inodes.remember(counted, answer.node)

    def close_directory(self, handle: int) -> None:
        self.holds.closed(self._listings.pop(handle)[3])

    def open(self, inode: int) -> int:
        entry, node = self._find(inode)
        if self.proven is not None:
            self._prove(entry, node, self.proven)
        handle, owners = next(self._handles), self._owners(entry)
        self._files[handle] = _OpenFile(entry, node, owners)
        self.holds.note_use(owners)
        self.holds.opened(owners)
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
        try:
            if file.reader is None:  # Late, since the kernel serves most opens from its cache.
                file.reader = self._store.content.open(file.node.content, file.node.size)
            return file.reader.read(offset, size)
        except (IntegrityError, FormatError):
            self._suspect(file.entry)
            raise

    def forget_content(self) -> None:
        """After a repair: drop all that may have come from a damaged file."""
        self._store.content.forget()
        if self.proven:
            self.proven.clear()
        for file in self._files.values():
            if file.reader is not None:
                file.reader.close()
                file.reader = None

    def close(self, handle: int) -> None:
        file = self._files.pop(handle)
        self.holds.closed(file.owners)
        self.holds.note_use(file.owners)
        if file.reader is not None:
            file.reader.close()

    def _find(self, inode: int) -> tuple[InodeEntry, Node]:
        entry, node = self.inodes.find(inode)
        if entry.tree is None:
            self._load(entry)
        return entry, node

    def _owners(self, entry: InodeEntry) -> tuple[Leasable, ...]:
        """What an open file in a subtree keeps open: its owner, and last the item that this belongs to, if known."""
        owner = entry.owner
        if isinstance(entry.place, Folder) or owner is None:
            return ()
        item_id = self.namespace.item_of(owner)
        return (owner,) if item_id is None or item_id == owner else (owner, item_id)

    def _end_lease(self, entry: InodeEntry) -> None:
        if entry.owner is not None:
            self.holds.end_lease(entry.owner)

    def _suspect(self, entry: InodeEntry) -> None:
        if entry.owner is not None:
            self.suspects.update(self.namespace.items_of(entry.owner))

    def _prove(self, entry: InodeEntry, node: Node, proven: set[Ref]) -> None:
        ref = backing(node.content)
        if ref is None or ref in proven or entry.owner is None:
            return

        def prove() -> Callable[[], None]:
            if not self._store.content.is_intact(*ref):
                self._suspect(entry)
                raise IntegrityError(f"the stored file {ref[1].hex()} is damaged")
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
        owner = place.owner
        if owner is None:
            self.inodes.attach(entry, place.load())
            return

        def load() -> Callable[[], None]:
            self.holds.lease(owner)
            try:
                tree = place.load()
            except BaseException as error:
                self.holds.end_lease(owner)
                if isinstance(error, IntegrityError | FormatError):
                    self._suspect(entry)
                raise
            return lambda: self.inodes.attach(entry, tree)

        raise Wait(entry, load)

    def _is_stale(self) -> bool:
        return time.monotonic() - self._checked > _FRESH or self._store.catalog.last_written() != self._written

    def _children(self, entry: InodeEntry) -> dict[bytes, InodeEntry]:
        assert isinstance(entry.place, Folder)
        if not entry.owner and self._is_stale():
            raise Wait("catalog", self.refresh)
        revision = 0 if entry.owner else self._revision
        if entry.revision != revision:
            listing = entry.place.children
            if entry.place.is_slow:
                raise Wait(entry, lambda: partial(self._adopt, entry, listing(), revision))
            self._adopt(entry, listing(), revision)
        return entry.children

    def _adopt(self, entry: InodeEntry, places: dict[bytes, Place], revision: object) -> None:
        """Give a folder its children. Those that it has already keep their inode numbers."""
        children = {}
        for name, place in sorted(places.items()):
            child = entry.children.get(name)
            same = child is not None and child.place.identity == place.identity
            children[name] = child if child and same else self.inodes.new_entry(place, entry, name)
        entry.children, entry.revision = children, revision
        entry.placeholder.links = 2 + sum(stat.S_ISDIR(child.placeholder.mode) for child in children.values())
