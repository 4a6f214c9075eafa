"""Writing the tables of a SquashFS image, which follow its data: inodes, directories, owners and xattrs."""

import os
import stat
import struct
from array import array
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ocistore.formats.squashfs import inodes
from ocistore.formats.squashfs.blocks import (
    EXPORTABLE,
    HAS_OPTIONS,
    MAGIC,
    METADATA_SIZE,
    NO_TABLE,
    NO_XATTRS,
    STORED_METADATA,
    SUPERBLOCK,
    Superblock,
)
from ocistore.formats.squashfs.codecs import compressor
from ocistore.formats.squashfs.data_writer import BLOCK_SIZE, DataWriter, Placement, block_positions, codec_options
from ocistore.formats.squashfs.inodes import NONE, XATTR_PREFIXES
from ocistore.spec import limits
from ocistore.tree.entry import Entry, Xattrs

_EXTENDED = 7
_INDEX = struct.Struct("<3I")  # offset in the listing, metadata block, length of the name - 1
_RUN_LENGTH = 256


class Attributes(NamedTuple):
    """What every inode has, in the form in which it is written."""

    type: int
    permissions: int
    uid_row: int
    gid_row: int
    time: int
    xattr_row: int


def whole_seconds(mtime: int) -> int:
    """The nearest time that SquashFS can hold: it has whole seconds, from 1970 to 2106."""
    return min(max(mtime // 10**9, 0), 2**32 - 1)


class TableWriter:
    """The end of an image whose data is finished. Inodes are numbered from 1. Add each before its directory."""

    def __init__(self, data: DataWriter, count: int) -> None:
        """`count` is how many inodes there will be."""
        self._data, self._positions = data, block_positions(data.codec, data.words)
        self._end = self._positions[-1]
        self._references, self._types = array("Q", bytes(8 * (count + 1))), bytearray(count + 1)
        self._ids: dict[int, int] = {}
        self._xattrs: dict[Xattrs, int] = {}
        self._listing_blocks: list[bytes] = []
        self._inodes = _Metadata(data.codec, self._write)
        self._listings = _Metadata(data.codec, self._listing_blocks.append)

    def attributes(self, entry: Entry) -> Attributes:
        """Xattrs of a namespace that SquashFS does not have are left out."""
        uid, gid = (self._ids.setdefault(number, len(self._ids)) for number in (entry.uid, entry.gid))
        limits.check(len(self._ids), 0xFFFF, "the number of users and groups in a SquashFS image")
        xattrs = tuple(pair for pair in entry.xattrs if pair[0].startswith(XATTR_PREFIXES))
        row = self._xattrs.setdefault(xattrs, len(self._xattrs)) if xattrs else NONE
        kind = inodes.TYPES.index(stat.S_IFMT(entry.mode)) + 1
        return Attributes(kind, stat.S_IMODE(entry.mode), uid, gid, whole_seconds(entry.mtime), row)

    def add_file(self, number: int, attributes: Attributes, placement: Placement, links: int = 1) -> None:
        size, fragment, offset = placement
        start, holes, words = 0, 0, b""
        if offset == NONE:
            own = self._data.words[placement.blocks.start : placement.blocks.stop]
            start, fragment, offset = self._positions[placement.number], NONE, 0
            holes, words = min(own.count(0) * BLOCK_SIZE, max(0, size - 1)), struct.pack(f"<{len(own)}I", *own)
        if links > 1 or holes or attributes.xattr_row != NONE or (start | size) >> 32:
            body = inodes.LARGE_FILE.pack(start, size, holes, links, fragment, offset, attributes.xattr_row)
            self._add(number, attributes, body + words, is_extended=True)
        else:
            self._add(number, attributes, inodes.FILE.pack(start, fragment, offset, size) + words)

    def add_special(self, number: int, entry: Entry, links: int) -> None:
        """Add a symlink, a device, a pipe or a socket."""
        attributes, body = self.attributes(entry), inodes.U32.pack(links)
        if stat.S_ISLNK(entry.mode):
            body += inodes.U32.pack(len(entry.link)) + entry.link
        elif stat.S_ISBLK(entry.mode) or stat.S_ISCHR(entry.mode):
            major, minor = os.major(entry.device), os.minor(entry.device)
            body += inodes.U32.pack(minor & 0xFF | major << 8 | (minor & ~0xFF) << 12)
        has_xattrs = attributes.xattr_row != NONE
        self._add(number, attributes, body + inodes.U32.pack(attributes.xattr_row) * has_xattrs, is_extended=has_xattrs)

    def add_directory(
        self, number: int, attributes: Attributes, children: Iterable[tuple[bytes, int]], *, parent: int, links: int
    ) -> None:
        """`children` are names, in order, with their inodes' numbers. The root's parent is one past the last inode."""
        block, offset = divmod(self._listings.reference, 1 << 16)
        length, index = self._add_listing(children)
        size = length + 3  # It counts "." and "..".
        if index or size > 0xFFFF or attributes.xattr_row != NONE:
            body = inodes.LARGE_DIRECTORY.pack(links, size, block, parent, len(index), offset, attributes.xattr_row)
            self._add(number, attributes, body + b"".join(index), is_extended=True)
        else:
            self._add(number, attributes, inodes.DIRECTORY.pack(block, links, size, offset, parent))

    def finish(self, root: int, time: int = 0) -> int:
        """Write the rest, and last the superblock. Returns the image's size, which is where the output then stands."""
        data, inode_table = self._data, self._positions[-1]
        self._inodes.finish()
        self._listings.finish()
        directory_table = self._end
        for block in self._listing_blocks:
            self._write(block)
        self._listing_blocks.clear()
        fragments = (inodes.FRAGMENT.pack(self._positions[block], data.words[block], 0) for block in data.fragments)
        fragment_table = self._write_lookup_table(fragments)
        export_table = self._write_lookup_table(each.to_bytes(8, "little") for each in self._references[1:])
        id_table = self._write_lookup_table(map(inodes.U32.pack, self._ids))
        xattr_table = self._write_xattrs() if self._xattrs else NO_TABLE
        superblock = Superblock(
            magic=MAGIC,
            inodes=len(self._references) - 1,
            time=time,
            block_size=BLOCK_SIZE,
            fragments=len(data.fragments),
            codec=data.codec,
            block_log=BLOCK_SIZE.bit_length() - 1,
            flags=EXPORTABLE | NO_XATTRS * (not self._xattrs) | HAS_OPTIONS * bool(codec_options(data.codec)),
            ids=len(self._ids),
            major=4,
            minor=0,
            root=self._references[root],
            size=self._end,
            id_table=id_table,
            xattr_table=xattr_table,
            inode_table=inode_table,
            directory_table=directory_table,
            fragment_table=fragment_table,
            export_table=export_table,
        )
        data.output.seek(0)
        data.output.write(SUPERBLOCK.pack(*superblock) + codec_options(data.codec))
        data.output.seek(self._end)
        return self._end

    def _add(self, number: int, attributes: Attributes, body: bytes, *, is_extended: bool = False) -> None:
        kind, permissions, uid, gid, time, _ = attributes
        self._references[number], self._types[number] = self._inodes.reference, kind
        self._inodes.add(inodes.HEADER.pack(kind + _EXTENDED * is_extended, permissions, uid, gid, time, number) + body)

    def _add_listing(self, children: Iterable[tuple[bytes, int]]) -> tuple[int, list[bytes]]:
        """Returns its length, and an index by which the kernel skips to the right metadata block.

        A listing is made of runs. The inodes of one run lie in one metadata block, and have numbers near its first.
        """
        length = indexed = base = 0
        index: list[bytes] = []
        run: list[bytes] = []
        block = -1

        def end_run() -> None:
            nonlocal length
            length += len(data := inodes.RUN.pack(len(run) - 1, block, base) + b"".join(run))
            self._listings.add(data)
            run.clear()

        for name, number in children:
            reference = self._references[number]
            if reference >> 16 != block or len(run) == _RUN_LENGTH or not -0x8000 <= number - base < 0x8000:
                if run:
                    end_run()
                block, base = reference >> 16, number
                if length - indexed >= METADATA_SIZE and len(index) < 0xFFFF:
                    index.append(_INDEX.pack(length, self._listings.reference >> 16, len(name) - 1) + name)
                    indexed = length
            run.append(inodes.NAME.pack(reference & 0xFFFF, number - base, self._types[number], len(name) - 1) + name)
        if run:
            end_run()
        return length, index

    def _write_xattrs(self) -> int:
        start, pairs, rows = self._end, _Metadata(self._data.codec, self._write), []
        for xattrs in self._xattrs:
            size = sum(len(name) + 1 + len(value) for name, value in xattrs)
            rows.append(inodes.XATTR_ROW.pack(pairs.reference, len(xattrs), size))
            for name, value in xattrs:
                prefix, dot, rest = name.partition(b".")
                key = inodes.XATTR_KEY.pack(XATTR_PREFIXES.index(prefix + dot), len(rest)) + rest
                pairs.add(key + inodes.U32.pack(len(value)) + value)
        pairs.finish()
        return self._write_lookup_table(rows, inodes.XATTR_TABLE.pack(start, len(rows), 0))

    def _write_lookup_table(self, rows: Iterable[bytes], header: bytes = b"") -> int:
        """Write the rows in metadata blocks, and then a list of those blocks. Returns where that list is."""
        starts: list[int] = []

        def write(block: bytes) -> None:
            starts.append(self._end)
            self._write(block)

        table = _Metadata(self._data.codec, write)
        for row in rows:
            table.add(row)
        table.finish()
        position = self._end
        self._write(header + struct.pack(f"<{len(starts)}Q", *starts))
        return position

    def _write(self, data: bytes) -> None:
        self._data.output.write(data)
        self._end += len(data)


class _Metadata:
    """A table's bytes, which are cut into metadata blocks as they come."""

    def __init__(self, codec: int, emit: Callable[[bytes], None]) -> None:
        self._compress, self._emit = compressor(codec), emit
        self._pending, self._emitted = bytearray(), 0

    @property
    def reference(self) -> int:
        """Where the next byte will be: the offset of its block in the table, above its 16-bit offset in that block."""
        return self._emitted << 16 | len(self._pending)

    def add(self, data: bytes) -> None:
        self._pending += data
        while len(self._pending) >= METADATA_SIZE:
            self._end_block()

    def finish(self) -> None:
        if self._pending:
            self._end_block()

    def _end_block(self) -> None:
        plain = bytes(self._pending[:METADATA_SIZE])
        del self._pending[:METADATA_SIZE]
        stored = min(plain, self._compress(plain), key=len)
        self._emit((len(stored) | STORED_METADATA * (stored is plain)).to_bytes(2, "little") + stored)
        self._emitted += 2 + len(stored)
