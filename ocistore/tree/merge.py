"""Stacking layers into one tree, and showing a single layer as overlayfs wants it."""

import stat
from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse

from ocistore.errors import FormatError, LimitError, quoted
from ocistore.tree.entry import HARD_LINK, OPAQUE, WHITEOUT, Entry
from ocistore.tree.node import Node, Tree, implied_directory, resolve

OPAQUE_XATTR = b"trusted.overlay.opaque"
IMPLIED_DIRECTORIES = 250_000
"""The limit on directories that paths imply and no entry names: a short path can imply very many."""


class Merge:
    """A tree under construction. Add layers from the bottom up, then `finish`."""

    def __init__(self) -> None:
        self._root = implied_directory()
        self._implied: list[Node] = []

    def finish(self) -> Tree:
        return Tree(self._root)

    def add_layer(self, entries: Iterable[Entry]) -> None:
        """Add an OCI layer, whose deletions are `.wh.` names."""
        if not self._root.children:  # There is nothing to delete or to link to, so one pass will do.
            _refuse_dangling(self._place(filterfalse(_is_deletion, entries), {}))
            return
        whiteouts, files = _split(entries)
        # A layer may link to a lower file that it also deletes, which is how a rename can look.
        links = (entry.link for entry in files if entry.link and stat.S_IFMT(entry.mode) == HARD_LINK)
        lower = {link: self._find(link) for link in links}
        # Whiteouts touch lower layers only, wherever they stand in the layer. So they go first.
        own = {entry.path for entry in files} if whiteouts else set()
        for children, name in [(self._lower_directory(parent, own), name) for parent, name in whiteouts]:
            if name == OPAQUE:
                children.clear()
            else:
                children.pop(name[len(WHITEOUT) :], None)
        _refuse_dangling(self._place(files, lower))

    def add_tree(self, entries: Sequence[Entry]) -> None:
        """Replace all so far with a whole filesystem, in which no name or device has a special meaning."""
        self._root = implied_directory()
        _refuse_dangling(self._place(entries, {}))

    def add_overlay(self, entries: Sequence[Entry]) -> None:
        """Add a layer as overlayfs would: a character device 0:0 deletes, and an opaque directory hides."""
        for entry in entries:
            if entry.xattrs and entry.path and (OPAQUE_XATTR, b"y") in entry.xattrs:
                self._lower_directory(entry.path, set(_ancestry(entry.path))).clear()
        _refuse_dangling(self._place(entries, {}))
        # After placing, since a deletion may be a hard link to another, as the kernel makes them.
        for entry in entries:
            if (
                stat.S_IFMT(entry.mode) in (stat.S_IFCHR, HARD_LINK)
                and (node := self._find(entry.path))
                and node.is_whiteout
            ):
                parent, _, name = entry.path.rpartition(b"/")
                del self._directory(parent)[name]

    def add_lowerdir(self, entries: Sequence[Entry], opaque_xattr: bytes) -> None:
        """Add an OCI layer, and keep its deletions in the tree as overlayfs's whiteouts and opaque directories.

        A hard link to a lower layer's file is left out: a layer by itself does not say what that file is.
        """
        whiteouts, files = _split(entries)
        self._place(files, {})
        for parent, marker in sorted(whiteouts):  # A directory's whiteout comes before those inside it.
            if any((node := self._find(path)) and node.children is None for path in _ancestry(parent)):
                continue  # The layer's own file there hides all that was below it.
            children, name = self._directory(parent), marker[len(WHITEOUT) :]
            node = resolve(self._root, parent) if marker == OPAQUE else children.get(name)
            if node is None and name not in (b"", b".", b".."):
                children[name] = Node(Entry(b"", stat.S_IFCHR))
            elif node is not None and node.children is not None and (opaque_xattr, b"y") not in node.xattrs:
                node.xattrs += ((opaque_xattr, b"y"),)

    def _place(self, entries: Iterable[Entry], lower: dict[bytes, Node | None]) -> list[Entry]:
        """Put entries in the tree, in order. Returns the hard links that have no target."""
        dangling = []
        # Layers list a directory's files together, so this saves nearly every walk from the root.
        directories: dict[bytes, dict[bytes, Node]] = {}
        for entry in entries:
            parent, _, name = entry.path.rpartition(b"/")
            if not name:
                if not stat.S_ISDIR(entry.mode):
                    raise FormatError("the layer's root is not a directory")
                self._root.assign(entry)
                continue
            children = directories.get(parent)
            if children is None:
                children = directories[parent] = self._directory(parent)
            old = children.get(name)
            if stat.S_IFMT(entry.mode) == HARD_LINK:
                target = self._find(entry.link) or lower.get(entry.link)
                if target is None or target.children is not None:
                    dangling.append(entry)
                    continue
                children[name] = target
            elif old is not None and old.children is not None and stat.S_ISDIR(entry.mode):
                old.assign(entry)
                continue
            else:
                node = children[name] = Node(entry)
                if node.children is not None:
                    directories[entry.path] = node.children
            if old is not None and (old.children is not None or old.link):
                directories.clear()  # Paths that led through the old node now lead elsewhere.
        return dangling

    def _directory(self, path: bytes) -> dict[bytes, Node]:
        node = resolve(self._root, path, create=self._implied)
        if len(self._implied) > IMPLIED_DIRECTORIES:
            raise LimitError(f"the image's paths imply directories past the limit of {IMPLIED_DIRECTORIES:,}")
        assert node is not None and node.children is not None
        return node.children

    def _find(self, path: bytes) -> Node | None:
        """The node at `path`; a symlink at its end is not followed."""
        parent, _, name = path.rpartition(b"/")
        directory = resolve(self._root, parent)
        return directory.children.get(name) if directory and directory.children else None

    def _lower_directory(self, path: bytes, own: set[bytes]) -> dict[bytes, Node]:
        """What lower layers have in `path`. A symlink that the new layer replaces is not followed."""
        for prefix in _ancestry(path):
            if prefix in own and ((node := self._find(prefix)) is None or node.children is None):
                return {}
        directory = resolve(self._root, path)
        return directory.children if directory and directory.children is not None else {}


def merge(layers: Iterable[Iterable[Entry]]) -> Tree:
    """The tree of OCI layers, given lowest first."""
    stack = Merge()
    for entries in layers:
        stack.add_layer(entries)
    return stack.finish()


def lowerdir(entries: Sequence[Entry], opaque_xattr: bytes = OPAQUE_XATTR) -> Tree:
    """One OCI layer by itself, with its deletions as overlayfs reads them."""
    layer = Merge()
    layer.add_lowerdir(entries, opaque_xattr)
    return layer.finish()


def overlay_layer(entries: Sequence[Entry], opaque_xattr: bytes) -> Tree:
    """A layer that has overlayfs's form already, by itself."""
    layer = Merge()
    layer.add_tree(entries)
    tree = layer.finish()
    for entry in entries:
        if (OPAQUE_XATTR, b"y") in entry.xattrs and (node := tree.find(entry.path)) and stat.S_ISDIR(entry.mode):
            node.xattrs += ((opaque_xattr, b"y"),)
    return tree


def _refuse_dangling(links: list[Entry]) -> None:
    for entry in links:
        raise FormatError(f"{quoted(entry.path)} is a hard link to {quoted(entry.link)}, which is no file in the image")


def _ancestry(path: bytes) -> Iterator[bytes]:
    while path:
        yield path
        path = path.rpartition(b"/")[0]


def _is_deletion(entry: Entry) -> bool:
    """Whether it is a whiteout, or lies under one."""
    return entry.path.find(WHITEOUT) >= 0 and b"/" + WHITEOUT in b"/" + entry.path


def _split(entries: Iterable[Entry]) -> tuple[list[tuple[bytes, bytes]], list[Entry]]:
    """A layer's whiteouts, as directory and name, and its other entries."""
    whiteouts, files = [], []
    for entry in entries:
        if not _is_deletion(entry):
            files.append(entry)
            continue
        parent, _, name = entry.path.rpartition(b"/")
        if b"/" + WHITEOUT not in b"/" + parent:  # What lies under a whiteout is AUFS's bookkeeping.
            whiteouts.append((parent, name))
    return whiteouts, files
