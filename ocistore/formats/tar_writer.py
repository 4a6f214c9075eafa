"""Writing a PAX tar as a stream. The standard library makes the headers."""

import os
import stat
import tarfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from ocistore.errors import FormatError, quoted
from ocistore.formats.pax import XATTR
from ocistore.formats.tar import BLOCK
from ocistore.tree.entry import HARD_LINK, Entry

_TYPES = {
    stat.S_IFREG: tarfile.REGTYPE,
    HARD_LINK: tarfile.LNKTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFCHR: tarfile.CHRTYPE,
    stat.S_IFBLK: tarfile.BLKTYPE,
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
}


def write_tar(entries: Iterable[Entry], contents: Callable[[Entry], Iterable[bytes]]) -> Iterator[bytes]:
    """Sockets are left out: a tar has no type for them."""
    for entry in entries:
        if stat.S_IFMT(entry.mode) in _TYPES:
            yield _header(entry)
            if entry.size:
                yield from contents(entry)
                yield bytes(-entry.size % BLOCK)
    yield bytes(2 * BLOCK)


def _header(entry: Entry) -> bytes:
    info = tarfile.TarInfo(_text(entry.path) or ".")
    info.type, info.mode = _TYPES[stat.S_IFMT(entry.mode)], stat.S_IMODE(entry.mode)
    info.uid, info.gid, info.size, info.linkname = entry.uid, entry.gid, entry.size, _text(entry.link)
    info.devmajor, info.devminor = os.major(entry.device), os.minor(entry.device)
    info.mtime = entry.mtime // 10**9
    records = {_xattr_key(name): _text(value) for name, value in entry.xattrs}
    seconds, fraction = divmod(abs(entry.mtime), 10**9)
    if fraction:
        records["mtime"] = f"{'-' if entry.mtime < 0 else ''}{seconds}.{fraction:09}"
    info.pax_headers = records
    return info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")


def _xattr_key(name: bytes) -> str:
    """A PAX key is UTF-8, and ends at its first equals sign."""
    with suppress(UnicodeDecodeError):
        if b"=" not in name:
            return (XATTR + name).decode()
    raise FormatError(f"a tar cannot have the xattr {quoted(name)}; export it as squashfs:FILE")


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")
