"""Writing an EROFS image of a tree's metadata. Its files are all holes; an overlay takes their bytes from elsewhere."""

import os
import stat
import struct
from collections.abc import Callable, Collection
from typing import NamedTuple

from ocistore.errors import LimitError, quoted
from ocistore.tree.entry import Entry, Xattrs
from ocistore.tree.merge import OPAQUE_XATTR
from ocistore.tree.node import Node, Tree

_BLOCK_BITS = 12
_BLOCK = 1 << _BLOCK_BITS
_SLOT = 32  # An inode is named by its offset, in these.
_MAGIC, _SUPERBLOCK_AT = 0xE0F5E1E2, 1024
_HAS_MTIME, _HAS_CHUNKS = 2, 4
# magic, checksum, features, block bits, root, inodes, blocks, required features
_SUPERBLOCK = struct.Struct("<IIIBxHQ12xI40xI44x")
# format, xattr count, mode, size, block or device or chunk size, number, uid, gid, seconds, nanoseconds, links
_INODE = struct.Struct("<HHH2xQIIIIqII16x")
_XATTR = struct.Struct("<BBH")  # length of the name, its prefix, length of the value
_NAME = struct.Struct("<QHBx")  # inode, offset of the name, type
_PLAIN, _INLINE, _CHUNKED = 0, 2, 4
_HOLE = b"\xff" * 4
_XATTR_HEADER = bytes(12)
_PREFIXES = {
    b"user.": 1,
    b"system.posix_acl_access": 2,
    b"system.posix_acl_default": 3,
    b"trusted.": 4,
    b"security.": 6,
}
_TYPES = stat.S_IFREG, stat.S_IFDIR, stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFLNK

_Page = list[tuple[bytes, Node]]


class _Plan(NamedTuple):
    """How one inode will be laid out in the image."""

    node: Node
    xattrs: bytes
    pages: list[_Page]
    size: int
    """Of the listing or the link's target."""
    inline: int
    """How much of that stands right after the inode."""


def metadata_image(tree: Tree, redirect: Callable[[Node], bytes], hidden: Collection[bytes] = ()) -> bytearray:
    """`redirect` gives the path of a file's content in the overlay's data layers.

    `hidden` are names in the roots of those layers, for an overlay that would show them. Each is covered by a whiteout,
    or by the tree's own entry, which is made opaque if it is a directory.

    The tree's own character devices 0:0 are left out, since the overlay would take them for deletions.
    """
    own = {name: node for name, node in (tree.root.children or {}).items() if name in hidden and not node.is_whiteout}
    whiteout = Node(Entry(b"", stat.S_IFCHR))
    whiteouts = [(name, whiteout) for name in hidden if name not in own]
    whiteout.number, whiteout.links = len(tree.nodes), len(whiteouts)
    opaque = {node.number for node in own.values() if node.children is not None}

    def overlay_xattrs(node: Node) -> Xattrs:
        if stat.S_ISREG(node.mode) and node.size:
            return (b"trusted.overlay.metacopy", b""), (b"trusted.overlay.redirect", redirect(node))
        return ((OPAQUE_XATTR, b"y"),) if node.number in opaque else ()

    def listing(node: Node) -> _Page:
        if node.children is None:
            return []
        names = [(b".", node), (b"..", tree.nodes[tree.parents[node.number]]), *node.children.items()]
        return [pair for pair in names if not pair[1].is_whiteout] + whiteouts * (node is tree.root)

    nodes = [node for node in tree.nodes if not node.is_whiteout] + [whiteout] * bool(whiteouts)
    return _lay_out([_plan(node, node.xattrs + overlay_xattrs(node), listing(node)) for node in nodes])


def _lay_out(plans: list[_Plan]) -> bytearray:
    offsets, end = {}, _SUPERBLOCK_AT + _SUPERBLOCK.size
    for plan in plans:
        length = _INODE.size + len(plan.xattrs) + max(plan.inline, len(_HOLE))
        if plan.inline and end % _BLOCK + length > _BLOCK:  # Inline data must not cross a block.
            end += -end % _BLOCK
        offsets[plan.node.number] = end
        end += length + -length % _SLOT

    image = bytearray(end + -end % _BLOCK)
    for plan in plans:
        data = _listing(plan.pages, offsets) if plan.pages else plan.node.link
        first_block, outside = len(image) >> _BLOCK_BITS, len(data) - plan.inline
        image += data[:outside] + bytes(-outside % _BLOCK)
        record = _inode(plan, first_block if outside else 0) + data[outside:]
        image[offsets[plan.node.number] : offsets[plan.node.number] + len(record)] = record
    fields = _MAGIC, 0, _HAS_MTIME, _BLOCK_BITS, offsets[0] // _SLOT, len(plans), len(image) >> _BLOCK_BITS, _HAS_CHUNKS
    _SUPERBLOCK.pack_into(image, _SUPERBLOCK_AT, *fields)
    return image


def _plan(node: Node, pairs: Xattrs, names: _Page) -> _Plan:
    xattrs = _xattrs(pairs) if pairs else b""
    pages, size = _pages(sorted(names, key=lambda pair: pair[0])) if names else ([], len(node.link))
    tail = size % _BLOCK
    # The root comes first, in the superblock's block, so no inode may count on more room than it has.
    fits = _SUPERBLOCK_AT + _SUPERBLOCK.size + _INODE.size + len(xattrs) + tail <= _BLOCK
    return _Plan(node, xattrs, pages, size, tail if fits else 0)


def _pages(names: _Page) -> tuple[list[_Page], int]:
    pages: list[_Page] = [[]]
    used = 0
    for pair in names:
        if used + _NAME.size + len(pair[0]) > _BLOCK:
            pages.append([])
            used = 0
        pages[-1].append(pair)
        used += _NAME.size + len(pair[0])
    return pages, (len(pages) - 1) * _BLOCK + used


def _listing(pages: list[_Page], offsets: dict[int, int]) -> bytes:
    data = bytearray()
    for page in pages:
        data += bytes(-len(data) % _BLOCK)
        at = _NAME.size * len(page)
        for name, node in page:
            data += _NAME.pack(offsets[node.number] // _SLOT, at, 1 + _TYPES.index(stat.S_IFMT(node.mode)))
            at += len(name)
        data += b"".join(name for name, _ in page)
    return bytes(data)


def _xattrs(pairs: Xattrs) -> bytes:
    """A node's xattrs, encoded. Those of a namespace that Linux does not have are left out."""
    data = bytearray(_XATTR_HEADER)
    for name, value in pairs:
        prefix = next((prefix for prefix in _PREFIXES if name.startswith(prefix)), None)
        if prefix is not None:
            if len(value) > 0xFFFF or len(data) + len(value) > 250_000:
                raise LimitError(f"the xattr {quoted(name)} is too large for EROFS")
            data += _XATTR.pack(len(name) - len(prefix), _PREFIXES[prefix], len(value)) + name[len(prefix) :] + value
            data += bytes(-len(data) % 4)
    return bytes(data) if len(data) > len(_XATTR_HEADER) else b""


def _inode(plan: _Plan, first_block: int) -> bytes:
    node, layout, size, word, chunks = plan.node, _INLINE if plan.inline else _PLAIN, plan.size, first_block, b""
    if stat.S_ISREG(node.mode) and node.size:  # One chunk, large enough for it all.
        layout, size, word, chunks = _CHUNKED, node.size, ((node.size - 1) >> _BLOCK_BITS).bit_length(), _HOLE
    elif node.device:
        major, minor = os.major(node.device), os.minor(node.device)
        word = minor & 0xFF | major << 8 | (minor & ~0xFF) << 12
    count = (len(plan.xattrs) - len(_XATTR_HEADER)) // 4 + 1 if plan.xattrs else 0
    owner, time = (node.uid, node.gid), divmod(node.mtime, 10**9)
    fields = layout << 1 | 1, count, node.mode, size, word, node.number + 1, *owner, *time, node.links
    return _INODE.pack(*fields) + plan.xattrs + chunks
