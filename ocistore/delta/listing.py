"""A tree's names and attributes as bytes: what a tar's framing is to a layer, this is to a component."""

import hashlib
import stat
from collections.abc import Iterable, Iterator
from typing import BinaryIO, cast

import msgpack

from ocistore.delta.wire import damaged
from ocistore.formats.chunks import CHUNK, ChunkReader
from ocistore.spec import limits
from ocistore.tree.entry import FILE_TYPES, HARD_LINK, Entry, clean_path

_FIELDS = [bytes, int, int, int, int, int, int, bytes, tuple]


def encode_listing(entries: Iterable[tuple[object, ...]]) -> bytes:
    pack = msgpack.Packer().pack
    return b"".join(pack(entry[:9]) for entry in entries)


def base_listing(entries: Iterable[Entry]) -> bytes:
    """Without what an AosCore increment does not carry, so that a base that was built from one serves too."""
    return encode_listing((*entry[:4], 0, *entry[5:]) for entry in entries if entry.path)


def tree_digest(metadata: bytes, contents: Iterable[bytes]) -> bytes:
    """One digest for some metadata and the sha256 of some files."""
    return hashlib.sha256(hashlib.sha256(metadata).digest() + b"".join(contents)).digest()


def decode_listing(listing: bytes) -> Iterator[Entry]:
    source = cast(BinaryIO, ChunkReader([listing]))
    rows = msgpack.Unpacker(source, use_list=False, read_size=CHUNK, max_buffer_size=4 * CHUNK, max_array_len=1 << 16)
    try:
        for count, row in enumerate(rows, 1):
            limits.check(count, limits.ENTRIES, "the number of entries in a delta")
            if type(row) is not tuple or list(map(type, row)) != _FIELDS or not _is_possible(entry := Entry(*row)):
                raise damaged("it lists an impossible entry")
            yield entry
    except (ValueError, TypeError, msgpack.UnpackException):
        raise damaged("its list of entries does not parse") from None


def _is_possible(entry: Entry) -> bool:
    path, mode, uid, gid, mtime, size, device, link, xattrs, _ = entry
    kind = mode & ~0o7777
    return (
        kind in FILE_TYPES
        and path == clean_path(path)
        and 0 not in path + link
        and len(path) <= limits.PATH_LENGTH
        and len(link) <= limits.PATH_LENGTH
        and (len(path) <= limits.NAME_LENGTH or max(map(len, path.split(b"/"))) <= limits.NAME_LENGTH)
        and bool(link) == (kind in (HARD_LINK, stat.S_IFLNK))
        and 0 <= size < (2**63 if kind == stat.S_IFREG else 1)
        and 0 <= uid | gid | device < 2**32
        and abs(mtime) < 2**63
        and all(map(_is_xattr, xattrs))
    )


def _is_xattr(pair: object) -> bool:
    if not isinstance(pair, tuple) or list(map(type, pair)) != [bytes, bytes]:
        return False
    return 0 < len(pair[0]) <= limits.NAME_LENGTH and b"\0" not in pair[0] and len(pair[1]) <= limits.XATTR_SIZE
