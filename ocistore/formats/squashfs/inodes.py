"""Inodes, directory listings and xattrs: their layout, and reading them."""

import os
import stat
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ocistore.errors import quoted
from ocistore.formats.squashfs.blocks import NO_TABLE, Blocks, Cursor
from ocistore.formats.squashfs.codecs import damaged
from ocistore.spec import limits
from ocistore.tree.entry import Xattrs

NONE = 0xFFFFFFFF

U32 = struct.Struct("<I")
HEADER = struct.Struct("<4H2I")  # type, mode, uid, gid, mtime, number
DIRECTORY = struct.Struct("<IIHHI")  # block, links, size, offset, parent
LARGE_DIRECTORY = struct.Struct("<4IHHI")  # links, size, block, parent, indexes, offset, xattrs
FILE = struct.Struct("<4I")  # start, fragment, offset, size
LARGE_FILE = struct.Struct("<3Q4I")  # start, size, sparse, links, fragment, offset, xattrs
FRAGMENT = struct.Struct("<QII")  # start, size word, unused
RUN = struct.Struct("<3I")  # count - 1, inode block, inode number
NAME = struct.Struct("<HhHH")  # inode offset, inode number, type, length - 1
XATTR_TABLE = struct.Struct("<QII")  # start, count, unused
XATTR_ROW = struct.Struct("<QII")  # reference, count, size
XATTR_KEY = struct.Struct("<HH")  # type, length

# Types 1 to 7; 8 to 14 are their extended forms.
TYPES = stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK, stat.S_IFBLK, stat.S_IFCHR, stat.S_IFIFO, stat.S_IFSOCK
XATTR_PREFIXES = b"user.", b"trusted.", b"security."
_OUT_OF_LINE = 0x100
_SLASH = ord("/")


class Inode(NamedTuple):
    """An inode of any type, in its basic or its extended form."""

    mode: int
    uid_row: int
    gid_row: int
    mtime: int
    xattr_row: int = NONE
    size: int = 0
    start: int = 0
    """A file's first block, or the reference of a directory's listing."""
    fragment: int = NONE
    fragment_offset: int = 0
    link: bytes = b""
    device: int = 0


def read_inode(blocks: Blocks, reference: int) -> tuple[Inode, Cursor]:
    """The inode, and a cursor after it, where a file's list of blocks starts."""
    cursor = blocks.cursor(blocks.superblock.inode_table, reference)
    number, mode, uid, gid, mtime, _ = cursor.unpack(HEADER)
    if not 1 <= number <= 14:
        raise damaged(f"an inode has the unknown type {number}")
    kind, extended = TYPES[(number - 1) % 7], number > 7
    common, xattrs = (kind | mode & 0o7777, uid, gid, mtime), NONE
    if kind == stat.S_IFREG:
        if extended:
            start, size, _, _, fragment, offset, xattrs = cursor.unpack(LARGE_FILE)
        else:
            start, fragment, offset, size = cursor.unpack(FILE)
        return Inode(*common, xattrs, size, start, fragment, offset), cursor
    if kind == stat.S_IFDIR:
        if extended:
            _, size, block, _, _, offset, xattrs = cursor.unpack(LARGE_DIRECTORY)
        else:
            block, _, size, offset, _ = cursor.unpack(DIRECTORY)
        return Inode(*common, xattrs, size - 3, block << 16 | offset), cursor  # The size counts "." and "..".
    link, device = b"", 0
    cursor.unpack(U32)
    if kind == stat.S_IFLNK:
        (length,) = cursor.unpack(U32)
        if not 0 < length <= limits.PATH_LENGTH or b"\0" in (link := cursor.read(length)):
            raise damaged("a symlink has an impossible target")
    elif kind in (stat.S_IFBLK, stat.S_IFCHR):
        (packed,) = cursor.unpack(U32)
        device = os.makedev(packed >> 8 & 0xFFF, packed & 0xFF | packed >> 12 & 0xFFF00)
    return Inode(*common, cursor.unpack(U32)[0] if extended else NONE, link=link, device=device), cursor


def read_listing(blocks: Blocks, directory: Inode) -> Iterator[tuple[bytes, int]]:
    """Each name in a directory, with the reference of its inode."""
    left = directory.size
    if left <= 0:
        return
    cursor = blocks.cursor(blocks.superblock.directory_table, directory.start)
    while left > 0:
        more, block, _ = cursor.unpack(RUN)
        left -= RUN.size
        if more > 255:
            raise damaged("a directory has an impossible header")
        for _ in range(more + 1):
            offset, _, _, length = cursor.unpack(NAME)
            name = cursor.read(length + 1)
            left -= NAME.size + len(name)
            if left < 0 or len(name) > limits.NAME_LENGTH or name in (b".", b"..") or _SLASH in name or 0 in name:
                raise damaged(f"a directory has the impossible entry {quoted(name, 60)}")
            yield name, block << 16 | offset


def read_id(blocks: Blocks, row: int) -> int:
    return int(blocks.row(blocks.superblock.id_table, blocks.superblock.ids, row, U32)[0])


def read_xattrs(blocks: Blocks, row: int) -> Xattrs:
    table = blocks.superblock.xattr_table
    if row == NONE or table == NO_TABLE:
        return ()
    start, rows, _ = XATTR_TABLE.unpack(blocks.raw(table, XATTR_TABLE.size))
    reference, count, _ = blocks.row(table + XATTR_TABLE.size, rows, row, XATTR_ROW)
    cursor, found, total = blocks.cursor(start, reference), {}, 0
    for _ in range(count):
        kind, length = cursor.unpack(XATTR_KEY)
        if kind & 0xFF >= len(XATTR_PREFIXES):
            raise damaged("an xattr is of an unknown kind")
        name, value = XATTR_PREFIXES[kind & 0xFF] + cursor.read(length), _xattr_value(cursor)
        if len(name) > limits.NAME_LENGTH or b"\0" in name:
            raise damaged("an xattr has an impossible name")
        if kind & _OUT_OF_LINE:
            value = _xattr_value(blocks.cursor(start, int.from_bytes(value[:8], "little")))
        found[name] = value
        total += len(name) + len(value)
        limits.check(total, limits.EXTENDED_HEADER_SIZE, "the size of a file's xattrs")
    return tuple(sorted(found.items()))


def _xattr_value(cursor: Cursor) -> bytes:
    (size,) = cursor.unpack(U32)
    limits.check(size, limits.XATTR_SIZE, "the size of an xattr")
    return cursor.read(size)
