"""The records of a PAX extended header, and the maps of sparse files."""

import re

from ocistore.errors import FormatError, quoted
from ocistore.spec import limits
from ocistore.tree.entry import Xattrs

Records = dict[bytes, bytes]
Extents = tuple[tuple[int, int], ...]
"""The offset and length of each run of data in a sparse file, in order."""

XATTR = b"SCHILY.xattr."
_MAP = b"GNU.sparse.map"


def parse(data: bytes) -> Records:
    """Read a PAX header. Each record is `LENGTH KEY=VALUE` and a newline. The value may be any bytes."""
    records: Records = {}
    old_map = []
    at, total = 0, len(data.rstrip(b"\0"))
    while at < total:
        digits = data[at : at + 10].partition(b" ")[0]
        end = at + int(digits) if digits.isdigit() else at
        key, equals, value = data[at + len(digits) + 1 : end].partition(b"=")
        if end > total or not key or not equals or not value.endswith(b"\n"):
            raise FormatError("the tar has a broken PAX record")
        if key in (b"GNU.sparse.offset", b"GNU.sparse.numbytes"):  # Format 0.0 repeats these two keys.
            old_map.append(value[:-1])
        else:
            records[key] = value[:-1]
        at = end
    if old_map:
        records[_MAP] = b",".join(old_map)
    return records


def inherited(records: Records) -> Records:
    """The records of global headers that entries inherit. One name or size for all files would make no sense."""
    return {key: value for key, value in records.items() if key in (b"uid", b"gid", b"mtime")}


def decimal(text: bytes) -> int:
    if not text.isdigit() or len(text) > 19:
        raise FormatError(f"the tar has {quoted(text, 40)} where a PAX record needs a number")
    return int(text)


def number(records: Records, key: bytes, default: int) -> int:
    text = records.get(key)
    return decimal(text) if text else default


def time(records: Records, key: bytes, default: int) -> int:
    """In nanoseconds."""
    text = records.get(key)
    if not text:
        return default
    match = re.fullmatch(rb"(-?)(\d{1,19})(?:\.(\d*))?", text)
    if not match:
        raise FormatError(f"the tar has {quoted(text, 40)} where a PAX record needs a time")
    return int(match[1] + match[2] + (match[3] or b"")[:9].ljust(9, b"0"))


def xattrs(records: Records) -> Xattrs:
    found = sorted((key[len(XATTR) :], value) for key, value in records.items() if key.startswith(XATTR))
    for name, value in found:
        if not name or b"\0" in name:
            raise FormatError(f"{quoted(name)} cannot be the name of an xattr")
        limits.check(len(name), limits.NAME_LENGTH, "the length of an xattr's name")
        limits.check(len(value), limits.XATTR_SIZE, f"the size of the xattr {quoted(name)}")
    return tuple(found)


def is_sparse(records: Records) -> bool:
    return _MAP in records or b"GNU.sparse.major" in records or b"GNU.sparse.size" in records


def sparse_map(records: Records) -> list[int]:
    text = records.get(_MAP)
    return [decimal(part) for part in text.split(b",")] if text else []


def extents(numbers: list[int], size: int, stored: int) -> Extents:
    """Check a map, given as offsets and lengths in turn, against the file's size and the bytes that the tar has."""
    pairs = list(zip(numbers[::2], numbers[1::2], strict=False))
    end = 0
    for offset, length in pairs:
        if offset < end or length < 0:
            raise FormatError("its map is out of order")
        end = offset + length
    if len(numbers) % 2 or end > size or sum(numbers[1::2]) != stored:
        raise FormatError("its map does not agree with its size")
    return tuple(pair for pair in pairs if pair[1])
