"""The two kinds of thing that the mount is made of: folders of our own, and subtrees that are loaded on demand."""

import os
import stat
from collections.abc import Callable
from typing import NamedTuple

from ocistore.formats.chunks import Bytes
from ocistore.store.locks import Leasable
from ocistore.tree.entry import Content, Entry
from ocistore.tree.node import Node, Tree


class Folder(NamedTuple):
    """A directory of our own making."""

    owner: Leasable | None
    """None if what is in it changes with the catalog."""
    time: float
    children: Callable[[], "dict[bytes, Place]"]
    is_slow: bool = False
    """Whether listing it may read stored files. That is then done on another thread."""

    @property
    def identity(self) -> object:
        return self.owner


class Subtree(NamedTuple):
    """A tree, or a single file, that is loaded when it is first needed."""

    owner: Leasable | None
    """None for a file of our own making, which needs no stored data."""
    time: float
    file_type: int
    load: Callable[[], Tree]
    text: bytes = b""
    """What is in such a file."""

    @property
    def identity(self) -> object:
        """If this changes, its name stands for another file."""
        return self.owner, self.text


Place = Folder | Subtree


class _Text(NamedTuple):
    """Bytes in memory, as the content of a file."""

    data: bytes
    blob: bytes = b""

    def open(self) -> Bytes:
        return Bytes(self.data)


def text_file(text: bytes, seconds: float) -> Subtree:
    def load() -> Tree:
        return Tree(own_node(stat.S_IFREG | 0o444, seconds, size=len(text), content=_Text(text)))

    return Subtree(None, seconds, stat.S_IFREG, load, text)


def symlink(target: bytes, seconds: float, owner: Leasable | None = None) -> Subtree:
    return Subtree(owner, seconds, stat.S_IFLNK, lambda: Tree(own_node(stat.S_IFLNK, seconds, link=target)), target)


def own_node(mode: int, seconds: float, *, size: int = 0, link: bytes = b"", content: Content = b"") -> Node:
    """A node that no image made. It belongs to whoever mounted the store."""
    return Node(Entry(b"", mode, os.geteuid(), os.getegid(), int(seconds) * 10**9, size, 0, link, (), content))
