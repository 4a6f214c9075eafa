"""A SquashFS image as a layer: its entries, and its files' contents."""

import functools
import stat
import struct
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import accumulate

from ocistore.formats.squashfs.blocks import HAS_OPTIONS, SUPERBLOCK, Blocks, Cache, Superblock, stored_size
from ocistore.formats.squashfs.codecs import XZ, damaged
from ocistore.formats.squashfs.inodes import FRAGMENT, NONE, read_id, read_inode, read_listing, read_xattrs
from ocistore.spec import limits
from ocistore.tree.entry import HARD_LINK, Entry, Reader


class SquashFS:
    """A SquashFS image, read in place. It keeps no file open, so any number may stand behind a tree."""

    def __init__(self, blob: bytes, open_blob: Callable[[], Reader], cache: Cache) -> None:
        self.blob, self._open_blob, self._cache = blob, open_blob, cache
        with closing(open_blob()) as file:
            self.superblock = Superblock.read(file)

    def open_blocks(self) -> Blocks:
        return Blocks(self._open_blob(), self.superblock, self._cache, self.blob)

    def entries(self) -> list[Entry]:
        """All entries, each directory before what is in it."""
        with self._blocks() as blocks:
            return list(self._walk(blocks))

    def has_xz_filters(self) -> bool:
        """A kernel that lacks one of these mounts the image all the same, and then fails to read some of it."""
        if self.superblock.codec != XZ or not self.superblock.flags & HAS_OPTIONS:
            return False
        with self._blocks() as blocks:
            return any(blocks.metadata(SUPERBLOCK.size)[0][4:8])

    def check_contents(self, advance: Callable[[int], None]) -> list[Entry]:
        """Decompress every block once, so that damage shows now and not in a running system. Returns the entries."""
        sizes: dict[tuple[int, int], int] = {}
        listed = holes = 0
        with self._blocks() as blocks:
            entries = list(self._walk(blocks))
            for entry in entries:
                if not isinstance(entry.content, SquashFile):
                    continue
                file = FileReader(blocks, entry.content.reference)
                listed += file.pieces
                limits.check(listed, limits.SQUASHFS_BLOCKS, "the number of blocks in a SquashFS image")
                for number in range(file.pieces):
                    position, word, offset, length = file.locate(number)
                    if not stored_size(word):
                        holes += length
                        limits.check(holes, limits.HOLES, "the size of the holes in a SquashFS image")
                        continue
                    if (position, word) not in sizes:
                        sizes[position, word] = len(blocks.data(position, word, keep=False))
                        advance(stored_size(word))
                    if sizes[position, word] < offset + length:
                        raise damaged("a block is shorter than its file needs")
        return entries

    @contextmanager
    def _blocks(self) -> Iterator[Blocks]:
        blocks = self.open_blocks()
        with closing(blocks.file):
            yield blocks

    def _walk(self, blocks: Blocks) -> Iterator[Entry]:
        owner = functools.cache(functools.partial(read_id, blocks))
        xattrs = functools.cache(functools.partial(read_xattrs, blocks))
        first_names: dict[int, bytes] = {}
        directories, listings = set[int](), set[int]()
        pending, count, metadata = [(b"", self.superblock.root)], 1, 0
        while pending:
            path, reference = pending.pop()
            if reference in first_names:
                yield Entry(path, HARD_LINK, link=first_names[reference])
                continue
            inode, _ = read_inode(blocks, reference)
            size = inode.size if stat.S_ISREG(inode.mode) else 0
            entry = Entry(
                path,
                inode.mode,
                owner(inode.uid_row),
                owner(inode.gid_row),
                inode.mtime * 10**9,
                size,
                inode.device,
                inode.link,
                xattrs(inode.xattr_row),
                SquashFile(self, reference) if size else b"",
            )
            if entry.link or entry.xattrs:
                metadata += len(entry.link) + sum(128 + len(name) + len(value) for name, value in entry.xattrs)
                limits.check(metadata, limits.LAYER_METADATA, "the size of a SquashFS image's names and xattrs")
            yield entry
            if not stat.S_ISDIR(inode.mode):
                first_names[reference] = path
                continue
            if reference in directories or (inode.size > 0 and inode.start in listings):
                raise damaged("a directory appears twice")
            directories.add(reference)
            listings.add(inode.start if inode.size > 0 else -1)
            children, last = [], b""
            for name, child in read_listing(blocks, inode):
                if name <= last:
                    raise damaged("a directory is out of order, or has a name twice")
                children.append((path + b"/" + name if path else name, child))
                count, last, metadata = count + 1, name, metadata + len(path) + len(name)
                limits.check(len(children[-1][0]), limits.PATH_LENGTH, "the length of a path")
                limits.check(count, limits.ENTRIES, "the number of entries in a SquashFS image")
                limits.check(metadata, limits.LAYER_METADATA, "the size of a SquashFS image's names and xattrs")
            pending += reversed(children)


class SquashFile:
    """Where a file's bytes are. There is one for each file in a tree, so it is small."""

    __slots__ = ("image", "reference")

    def __init__(self, image: SquashFS, reference: int) -> None:
        self.image, self.reference = image, reference

    @property
    def blob(self) -> bytes:
        return self.image.blob

    def open(self) -> "FileReader":
        blocks = self.image.open_blocks()
        try:
            return FileReader(blocks, self.reference)
        except BaseException:
            blocks.file.close()
            raise


class FileReader:
    """A file is pieces of one block size each. The last may be shorter, and may lie in a fragment with others."""

    def __init__(self, blocks: Blocks, reference: int) -> None:
        self._blocks, self._block_size = blocks, blocks.superblock.block_size
        self._inode, cursor = read_inode(blocks, reference)
        self.pieces = -(-self._inode.size // self._block_size)
        count = self.pieces if self._inode.fragment == NONE else self._inode.size // self._block_size
        limits.check(count, limits.SQUASHFS_BLOCKS, "the number of blocks in a file")
        if self._inode.start > blocks.superblock.size:
            raise damaged("it points past its own end")
        self._words = struct.unpack(f"<{count}I", cursor.read(4 * count))
        self._positions = array("Q", accumulate(map(stored_size, self._words), initial=self._inode.start))

    def locate(self, number: int) -> tuple[int, int, int, int]:
        """A piece's block, as position and size word, and its offset and length in that block."""
        length = min(self._block_size, self._inode.size - number * self._block_size)
        if number < len(self._words):
            return self._positions[number], self._words[number], 0, length
        table = self._blocks.superblock
        position, word, _ = self._blocks.row(table.fragment_table, table.fragments, self._inode.fragment, FRAGMENT)
        if not stored_size(word):
            raise damaged("a fragment is empty")
        return position, word, self._inode.fragment_offset, length

    def read(self, offset: int, size: int) -> bytes:
        parts: list[bytes] = []
        end = min(offset + size, self._inode.size)
        while offset < end:
            number, skip = divmod(offset, self._block_size)
            position, word, start, length = self.locate(number)
            wanted = min(length - skip, end - offset)
            if stored_size(word):
                # A block that is read whole will not be asked for again soon, and would only push others out.
                block = self._blocks.data(position, word, keep=wanted < length or number == len(self._words))
                parts.append(block[start + skip : start + skip + wanted])
            else:
                parts.append(bytes(wanted))
            if len(parts[-1]) < wanted:
                raise damaged("a block is shorter than its file needs")
            offset += wanted
        return b"".join(parts)

    def close(self) -> None:
        self._blocks.file.close()
