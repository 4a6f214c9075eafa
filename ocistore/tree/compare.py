"""What differs between two trees."""

import hashlib
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ocistore.tree.node import Node, Tree

_ATTRIBUTES: dict[str, Callable[[Node], object]] = {
    "mode": lambda node: node.mode,
    "owner": lambda node: (node.uid, node.gid),
    "xattrs": lambda node: node.xattrs,
    "target": lambda node: node.link,
    "device": lambda node: node.device,
    "time": lambda node: node.mtime,
}


class Change(NamedTuple):
    """A path that differs, with what each tree has there."""

    path: bytes
    old: Node | None
    new: Node | None
    aspects: tuple[str, ...] = ()
    """What differs, if both trees have the path."""

    @property
    def only_time(self) -> bool:
        return self.aspects == ("time",)


def compare(old: Tree, new: Tree, same_content: Callable[[Node, Node], bool]) -> Iterator[Change]:
    """The changes, each directory before what is in it."""
    before, after = dict(old.walk()), dict(new.walk())
    old_links, new_links = _hard_links(before), _hard_links(after)
    for path in sorted(before.keys() | after.keys(), key=lambda path: path.split(b"/")):
        was, now = before.get(path), after.get(path)
        if was is None or now is None:
            yield Change(path, was, now)
        elif stat.S_IFMT(was.mode) != stat.S_IFMT(now.mode):
            yield Change(path, was, now, ("type",))
        else:
            aspects = [name for name, get in _ATTRIBUTES.items() if get(was) != get(now)]
            if old_links.get(was.number, path) != new_links.get(now.number, path):
                aspects.insert(0, "links")
            if stat.S_ISREG(now.mode) and (was.size != now.size or not same_content(was, now)):
                aspects.insert(0, "content")
            if aspects:
                yield Change(path, was, now, tuple(aspects))


def _hard_links(nodes: dict[bytes, Node]) -> dict[int, bytes]:
    """For each file with several names, a fingerprint of them all."""
    names: dict[int, list[bytes]] = {}
    for path, node in nodes.items():
        if node.links > 1 and node.children is None:
            names.setdefault(node.number, []).append(path)
    return {number: hashlib.sha256(b"\0".join(paths)).digest() for number, paths in names.items()}
