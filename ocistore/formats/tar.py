"""A streaming tar reader: v7, ustar, star, GNU and PAX, with sparse files.

Python's `tarfile` stops without a word at a bad checksum and refuses tars that real tools write, so this is our own.
Every byte that is not a file's content is *framing*. The reader hands that out as it goes, so that framing and
contents together give back the exact tar.
"""

import functools
import os
import stat
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from ocistore.errors import FormatError, quoted, step
from ocistore.formats import pax
from ocistore.formats.pax import Extents
from ocistore.spec import limits
from ocistore.tree.entry import HARD_LINK, WHITEOUT, Entry, clean_path

BLOCK = 512

# name, mode, uid, gid, size, mtime, checksum, type, link, magic, major, minor, prefix
_HEADER = struct.Struct("100s8s8s8s12s12s8sc100s8s64x8s8s155s12x")
_END = bytes(BLOCK)
_GNU_MAGIC = b"ustar  \0"
_TYPES = {
    b"0": stat.S_IFREG,
    b"\0": stat.S_IFREG,
    b"7": stat.S_IFREG,
    b"S": stat.S_IFREG,
    b"1": HARD_LINK,
    b"2": stat.S_IFLNK,
    b"3": stat.S_IFCHR,
    b"4": stat.S_IFBLK,
    b"5": stat.S_IFDIR,
    b"6": stat.S_IFIFO,
}
# PAX's local (also as Solaris wrote it) and global headers, GNU's long name and long link, and a volume label.
_EXTENSIONS = b"xXgLKV"
_MAX_TIME = 2**63 - 1


class Stream(Protocol):
    """Anything that a tar's bytes can be read from, in order."""

    def read(self, size: int, /) -> bytes: ...


class Member(NamedTuple):
    """One entry of a tar, and how its content is stored there."""

    entry: Entry
    stored: int
    """How many bytes of content follow in the stream."""
    extents: Extents | None
    """For a sparse file, where in it those bytes belong."""


def is_tar(head: bytes) -> bool:
    return len(head) >= BLOCK and _checksum_holds(head[:BLOCK])


class TarReader:
    """The members of a tar, in order. The caller must take each one's `stored` bytes before the next."""

    def __init__(self, stream: Stream, framing: Callable[[bytes], object] = len) -> None:
        self._stream, self._framing = stream, framing
        self._globals: pax.Records = {}
        self._entries = self._metadata = self._holes = 0

    def __iter__(self) -> Iterator[Member]:
        while member := self._next_member():
            self._check_totals(member)
            yield member
            # Some writers stop right after the last file's content.
            if (padding := -member.stored % BLOCK) and len(self._read(padding)) < padding:
                return

    def _read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self._framing(data)
        return data

    def _read_exactly(self, size: int) -> bytes:
        data = self._read(size)
        if len(data) < size:
            raise FormatError("the tar is cut short in the middle of a header")
        return data

    def _next_member(self) -> Member | None:
        records: pax.Records = {}
        long_names: pax.Records = {}
        for _ in range(limits.EXTENDED_HEADERS + 1):
            header = self._read(BLOCK)
            if _END.startswith(header):
                if records or long_names:
                    raise FormatError("the tar is cut short after an extended header")
                self._read_trailer()
                return None
            if len(header) < BLOCK:
                raise FormatError("the tar is cut short in the middle of a header")
            if not _checksum_holds(header):
                where = f"after entry {self._entries}" if self._entries else "at its start; is it a tar at all?"
                raise FormatError(f"the tar has a header with a bad checksum {where}")
            if header[156] not in _EXTENSIONS:
                return self._member(header, self._globals | records | long_names)
            flag = header[156:157]
            size = _number(header[124:136])
            limits.check(abs(size), limits.EXTENDED_HEADER_SIZE, "the size of an extended tar header")
            if size < 0:
                raise FormatError("an extended tar header has a negative size")
            data = self._read_exactly(size + -size % BLOCK)[:size]
            if flag in b"xX":
                records = pax.parse(data)
            elif flag == b"g":
                self._globals = pax.inherited(self._globals | pax.parse(data))
            elif flag != b"V":
                long_names[b"path" if flag == b"L" else b"linkpath"] = _text(data)
        raise FormatError(f"a tar entry has extended headers past the limit of {limits.EXTENDED_HEADERS}")

    def _read_trailer(self) -> None:
        # Readers differ on whether one zero block ends a tar. Taking either side would hide entries from the other.
        if not _END.startswith(self._read(BLOCK)):
            raise FormatError("the tar goes on after a lone block of zeros")
        total = 0
        while data := self._read(1 << 20):
            total += len(data)
            limits.check(total, limits.TAR_TRAILER, "the number of bytes after the tar's end")

    def _member(self, header: bytes, records: pax.Records) -> Member:
        name, mode, uid, gid, size, mtime, _, flag, link, magic, major, minor, prefix = _HEADER.unpack(header)
        name, link = _text(name), _text(link)
        if prefix[0] and magic.startswith(b"ustar\0"):
            name = _text(prefix[:131] if header.endswith(b"tar\0") else prefix) + b"/" + name
        uid, gid, size, mtime = _number(uid), _number(gid), _number(size), _number(mtime) * 10**9
        if records:
            name = records.get(b"GNU.sparse.name") or records.get(b"path") or name
            link = records.get(b"linkpath") or link
            uid, gid = pax.number(records, b"uid", uid), pax.number(records, b"gid", gid)
            size, mtime = pax.number(records, b"size", size), pax.time(records, b"mtime", mtime)
        kind = _TYPES.get(flag)
        if kind is None:
            raise FormatError(f"the tar entry {quoted(name)} is of the unknown type {quoted(flag)}")
        if kind == stat.S_IFREG and name.endswith(b"/") and not size:
            kind = stat.S_IFDIR  # How v7 marked one.
        if size < 0 or not (0 <= uid < 2**32 and 0 <= gid < 2**32):
            raise FormatError(f"the tar entry {quoted(name)} has a size or an owner that is out of range")

        stored, extents = size if kind == stat.S_IFREG else 0, None
        size = stored
        if kind == stat.S_IFREG and (flag == b"S" or (records and pax.is_sparse(records))):
            with step(f"the sparse file {quoted(name)}"):
                size, stored, extents = self._sparse(header, records, stored)
        entry = Entry(
            _path(name),
            kind | _number(mode) & 0o7777,
            uid,
            gid,
            max(-_MAX_TIME, min(mtime, _MAX_TIME)),
            size,
            _device(name, major, minor) if kind in (stat.S_IFCHR, stat.S_IFBLK) else 0,
            _path(link) if kind == HARD_LINK else _symlink_target(name, link) if kind == stat.S_IFLNK else b"",
            pax.xattrs(records) if records else (),
        )
        return Member(entry, stored, extents)

    def _sparse(self, header: bytes, records: pax.Records, stored: int) -> tuple[int, int, Extents]:
        """A sparse file's whole size, the number of its bytes that follow, and where they belong."""
        if header[156:157] == b"S":
            if header[257:265] != _GNU_MAGIC:
                raise FormatError("its header is not GNU's")
            size, numbers = _number(header[483:495]), self._gnu_map(header)
        else:
            size = pax.number(records, b"GNU.sparse.realsize", pax.number(records, b"GNU.sparse.size", -1))
            if records.get(b"GNU.sparse.major") == b"1":
                numbers, used = self._leading_map()
                stored -= used
            else:
                numbers = pax.sparse_map(records)
        return size, stored, pax.extents(numbers, size, stored)

    def _gnu_map(self, header: bytes) -> list[int]:
        table, more = header[386:482], header[482]
        while more:
            limits.check(len(table), limits.EXTENDED_HEADER_SIZE, "the size of its map")
            block = self._read_exactly(BLOCK)
            table, more = table + block[:504], block[504]
        pairs = [table[at : at + 24] for at in range(0, len(table), 24)]
        return [_number(half) for pair in pairs if pair[0] for half in (pair[:12], pair[12:])]

    def _leading_map(self) -> tuple[list[int], int]:
        """PAX 1.0 puts the map before the content: a count, then offsets and lengths, one to a line."""
        text = bytearray(self._read_exactly(BLOCK))
        wanted, lines = 1 + 2 * pax.decimal(bytes(text.partition(b"\n")[0])), text.count(b"\n")
        while lines < wanted:
            limits.check(len(text), limits.EXTENDED_HEADER_SIZE, "the size of its map")
            text += self._read_exactly(BLOCK)
            lines += text.count(b"\n", -BLOCK)
        return [pax.decimal(line) for line in bytes(text).split(b"\n")[1:wanted]], len(text)

    def _check_totals(self, member: Member) -> None:
        entry = member.entry
        self._entries += 1
        self._metadata += len(entry.path) + len(entry.link)
        if entry.xattrs or member.extents is not None:
            self._metadata += sum(128 + len(name) + len(value) for name, value in entry.xattrs)
            self._metadata += 128 * len(member.extents or ())
            self._holes += entry.size - member.stored
            limits.check(self._holes, limits.HOLES, "the size of the holes in a tar's sparse files")
        limits.check(self._entries, limits.ENTRIES, "the number of entries in a tar")
        limits.check(self._metadata, limits.LAYER_METADATA, "the size of a tar's names and xattrs")


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


@functools.lru_cache(1024)  # Modes, owners and times repeat.
def _number(field: bytes) -> int:
    if field[0] & 0x80:  # GNU's base 256: the rest is two's complement.
        value = int.from_bytes(field) & ~(0x80 << 8 * (len(field) - 1))
        return value - (1 << 8 * len(field) - 1) if field[0] & 0x40 else value
    digits = field.strip(b" \0").partition(b"\0")[0]
    if digits.strip(b"01234567"):
        raise FormatError(f"the tar has {quoted(field)} where a header needs a number")
    return int(digits, 8) if digits else 0


def _checksum_holds(header: bytes) -> bool:
    field = header[148:156]
    try:
        stated = _number(field)
    except FormatError:
        return False
    # Adler-32's low half is one more than the sum of up to 256 bytes, and far quicker to get.
    total = (zlib.adler32(header[:256]) & 0xFFFF) + (zlib.adler32(header[256:]) & 0xFFFF) - 2
    unsigned = total - sum(field) + 8 * ord(" ")
    # Old Sun tars summed signed bytes.
    return stated == unsigned or stated == unsigned - 256 * sum(byte > 127 for byte in header[:148] + header[156:])


def _path(name: bytes) -> bytes:
    if 0 in name:
        raise FormatError(f"the name {quoted(name)} has a NUL byte")
    path = clean_path(name)
    if len(path) > limits.NAME_LENGTH:
        limits.check(len(path), limits.PATH_LENGTH, f"the length of the path {quoted(path, 60)}")
        longest = max(len(part.removeprefix(WHITEOUT)) for part in path.split(b"/"))
        limits.check(longest, limits.NAME_LENGTH, f"the length of a name in {quoted(path, 60)}")
    return path


def _symlink_target(name: bytes, target: bytes) -> bytes:
    if not target or b"\0" in target or len(target) > limits.PATH_LENGTH:
        raise FormatError(f"the target of the symlink {quoted(name)} is empty, too long or has a NUL byte")
    return target


def _device(name: bytes, major_field: bytes, minor_field: bytes) -> int:
    major, minor = _number(major_field), _number(minor_field)
    if not (0 <= major < 1 << 12 and 0 <= minor < 1 << 20):
        raise FormatError(f"the device {quoted(name)} has numbers that Linux cannot hold")
    return os.makedev(major, minor)
