"""One record of a layer, whichever format it came in."""

import stat
from typing import NamedTuple, Protocol

HARD_LINK = 0
"""The file type, in `Entry.mode`, of a further name for the file at `Entry.link`."""
FILE_TYPES = (
    HARD_LINK,
    stat.S_IFREG,
    stat.S_IFDIR,
    stat.S_IFLNK,
    stat.S_IFCHR,
    stat.S_IFBLK,
    stat.S_IFIFO,
    stat.S_IFSOCK,
)

WHITEOUT = b".wh."
OPAQUE = b".wh..wh..opq"

Xattrs = tuple[tuple[bytes, bytes], ...]


class Reader(Protocol):
    """An open file's content."""

    def read(self, offset: int, size: int) -> bytes:
        """Fewer than `size` bytes come back only at the end of the file."""

    def close(self) -> None: ...


class Opener(Protocol):
    """A file's content that lies inside a blob."""

    @property
    def blob(self) -> bytes:
        """The sha256 of the blob that it reads from."""

    def open(self) -> Reader: ...


Content = bytes | Opener
"""Where a file's bytes are: the sha256 of an object, empty for an empty file, or something that reads them."""


class Entry(NamedTuple):
    """One file, directory, link or device, as a layer lists it."""

    path: bytes
    """As `clean_path` leaves it; the root is empty."""
    mode: int
    uid: int = 0
    gid: int = 0
    mtime: int = 0
    """In nanoseconds."""
    size: int = 0
    device: int = 0
    link: bytes = b""
    xattrs: Xattrs = ()
    content: Content = b""


def clean_path(path: bytes) -> bytes:
    """A path relative to the root, with no `.`, `..` or empty part. As at a real root, `..` leads no further up."""
    path = path.removeprefix(b"./").strip(b"/")
    if path.find(b"/.") < 0 and path.find(b"//") < 0 and not path.startswith(b"."):  # `in` is slower on bytes.
        return path
    parts: list[bytes] = []
    for part in path.split(b"/"):
        if part == b"..":
            del parts[-1:]
        elif part not in (b"", b"."):
            parts.append(part)
    return b"/".join(parts)
