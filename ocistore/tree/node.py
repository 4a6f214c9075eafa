"""The finished tree. Hard links are several names for one `Node`."""

import stat
from collections.abc import Iterator

from ocistore.errors import FormatError, quoted
from ocistore.tree.entry import HARD_LINK, Entry

# Overlayfs and its FUSE twin obey these. An image must not be able to steer an overlay that is built on its tree.
_OVERLAY_XATTRS = (b"trusted.overlay.", b"user.overlay.", b"user.fuseoverlayfs.")
_MAX_SYMLINKS = 40


class Node:
    """One inode of a tree."""

    __slots__ = (
        "children",
        "content",
        "device",
        "gid",
        "link",
        "links",
        "mode",
        "mtime",
        "number",
        "size",
        "uid",
        "xattrs",
    )

    def __init__(self, entry: Entry) -> None:
        self.assign(entry)
        self.children: dict[bytes, Node] | None = {} if stat.S_ISDIR(entry.mode) else None
        self.links = 0
        self.number = -1

    def assign(self, entry: Entry) -> None:
        """Take the entry's attributes."""
        _, self.mode, self.uid, self.gid, self.mtime, self.size, self.device, self.link, xattrs, self.content = entry
        self.xattrs = xattrs and tuple(pair for pair in xattrs if not pair[0].startswith(_OVERLAY_XATTRS))
        if self.link:
            self.mode, self.size = stat.S_IFLNK | 0o777, len(self.link)

    def entry(self, path: bytes) -> Entry:
        size = 0 if self.link else self.size
        return Entry(
            path, self.mode, self.uid, self.gid, self.mtime, size, self.device, self.link, self.xattrs, self.content
        )

    @property
    def is_whiteout(self) -> bool:
        """Overlayfs takes a character device 0:0 for a deletion."""
        return stat.S_ISCHR(self.mode) and self.device == 0


def implied_directory() -> Node:
    return Node(Entry(b"", stat.S_IFDIR | 0o755))


class Tree:
    """A finished tree, with its nodes numbered from 0, their links counted, and each directory sorted."""

    def __init__(self, root: Node) -> None:
        self.root = root
        self.nodes = [root]
        self.parents = {0: 0}
        """The number of each directory's parent."""
        root.number, root.links = 0, 1 if root.children is None else 2
        for node in self.nodes:  # Grows as it goes: a walk with no recursion, since images choose the depth.
            if not node.children:
                continue
            node.children = dict(sorted(node.children.items()))
            for child in node.children.values():
                if child.number < 0:
                    child.number = len(self.nodes)
                    self.nodes.append(child)
                child.links += 1
                if child.children is not None:
                    self.parents[child.number] = node.number
                    child.links += 1
                    node.links += 1

    def walk(self) -> Iterator[tuple[bytes, Node]]:
        """Every name, each directory right before its contents. The root comes first, with an empty path."""
        pending = [(b"", self.root)]
        while pending:
            path, node = pending.pop()
            yield path, node
            if node.children:
                prefix = path + b"/" if path else b""
                pending.extend((prefix + name, child) for name, child in reversed(node.children.items()))

    def entries(self) -> Iterator[Entry]:
        """The tree as a layer would list it: a file's further names are hard links to its first."""
        first_names: dict[int, bytes] = {}
        for path, node in self.walk():
            if node.number in first_names:
                yield node.entry(path)._replace(
                    mode=HARD_LINK | stat.S_IMODE(node.mode),
                    size=0,
                    device=0,
                    link=first_names[node.number],
                    xattrs=(),
                    content=b"",
                )
                continue
            if node.links > 1 and node.children is None:
                first_names[node.number] = path
            yield node.entry(path)

    def find(self, path: bytes) -> Node | None:
        """The node at `path`, following symlinks inside the tree."""
        return resolve(self.root, path)


def resolve(root: Node, path: bytes, *, create: list[Node] | None = None) -> Node | None:
    """Follow `path` as the kernel would if `root` were `/`.

    With `create`, the result is a directory: whatever is missing on the way, or is neither directory nor symlink,
    becomes one, and is added to that list.
    """
    trail = [root]
    pending = path.split(b"/")[::-1]
    followed = 0
    while pending:
        name = pending.pop()
        children = trail[-1].children
        if children is None:
            return None
        if name in (b"", b".", b".."):
            if name == b".." and len(trail) > 1:
                trail.pop()
            continue
        node = children.get(name)
        if node is not None and node.link:
            followed += 1
            if followed > _MAX_SYMLINKS:
                if create is None:
                    return None
                raise FormatError(f"the path {quoted(path)} runs into a loop of symlinks")
            if node.link.startswith(b"/"):
                del trail[1:]
            pending += node.link.split(b"/")[::-1]
            continue
        if create is not None and (node is None or node.children is None):
            if len(name) > 255:
                raise FormatError(f"the path {quoted(path)} leads through a name of more than 255 bytes")
            node = children[name] = implied_directory()
            create.append(node)
        if node is None:
            return None
        trail.append(node)
    return trail[-1]
