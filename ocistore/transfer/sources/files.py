"""The named files of a directory or of a tar archive, behind one interface."""

import os
import stat
from collections.abc import Iterator
from contextlib import closing
from typing import Protocol

from ocistore.errors import FormatError, NotFoundError, quoted
from ocistore.formats.chunks import Bytes, FileRange, Rewinding, Slice, all_chunks
from ocistore.formats.tar import Member, TarReader
from ocistore.spec import limits
from ocistore.tree.entry import HARD_LINK, Reader, clean_path

_MAX_LINKS = 16
_SMALL, _KEPT_IN_MEMORY = 256 << 10, 4 << 20


class Files(Protocol):
    """Named files. The names come from untrusted documents, so none leads outside."""

    label: str

    def size(self, name: str) -> int | None:
        """None unless it is a regular file."""

    def open(self, name: str) -> Reader: ...


def chunks_of(files: Files, name: str) -> Iterator[bytes]:
    with closing(files.open(name)) as reader:
        yield from all_chunks(reader)


def document_in(files: Files, name: str) -> bytes:
    size = files.size(name)
    if size is None:
        raise NotFoundError(f"{files.label} has no {quoted(name)}")
    limits.check(size, limits.DOCUMENT_SIZE, f"the size of {quoted(name)}")
    return b"".join(chunks_of(files, name))


class Directory:
    """The files under a directory."""

    def __init__(self, path: str) -> None:
        self.label = path

    def size(self, name: str) -> int | None:
        try:
            status = os.stat(self._path(name))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        return status.st_size if stat.S_ISREG(status.st_mode) else None

    def open(self, name: str) -> Reader:
        fd = os.open(self._path(name), os.O_RDONLY | os.O_NONBLOCK)
        return FileRange(fd, os.fstat(fd).st_size)

    def _path(self, name: str) -> str:
        return os.path.join(self.label, os.fsdecode(clean_path(os.fsencode(name))))


class Archive:
    """A tar, read in place. Its small files are kept in memory, since going back may be costly."""

    def __init__(self, tar: Reader, label: str, *, keep_members: bool = False) -> None:
        self.members: list[tuple[Member, int]] = []
        """With `keep_members`, each entry of the tar with the offset of its content."""
        self._tar, self.label, self._at = tar, label, 0
        self._files: dict[bytes, tuple[int, int]] = {}
        self._links: dict[bytes, bytes] = {}
        self._small: dict[bytes, bytes] = {}
        room = _KEPT_IN_MEMORY
        for member in TarReader(self):
            entry, stored, extents = member
            if keep_members:
                self.members.append((member, self._at))
            self._small.pop(entry.path, None)
            if stat.S_IFMT(entry.mode) == HARD_LINK:
                self._links[entry.path] = entry.link
            elif entry.link:
                self._links[entry.path] = clean_path(os.path.join(os.path.dirname(entry.path), entry.link))
            elif stat.S_ISREG(entry.mode) and extents is None:
                self._files[entry.path] = self._at, stored
            kept = stored if stored <= min(room, _SMALL) else 1
            self._at += stored - kept
            if len(data := self.read(kept)) < kept:
                raise FormatError(f"the archive is cut short in the middle of {quoted(entry.path)}")
            if kept == stored:
                self._small[entry.path], room = data, room - kept

    def read(self, size: int, /) -> bytes:
        """The tar's next bytes, while it is being listed."""
        data = self._tar.read(self._at, size)
        self._at += len(data)
        return data

    def place(self, name: str) -> tuple[int, int] | None:
        """The offset and the size of a regular file."""
        return self._files.get(self._resolve(name))

    def size(self, name: str) -> int | None:
        place = self.place(name)
        return place[1] if place else None

    def free_memory(self) -> None:
        """Drop what is kept only for speed. An update has many archives open, and reads one at a time."""
        self._small.clear()
        if isinstance(self._tar, Rewinding):
            self._tar.rewind()

    def open(self, name: str) -> Reader:
        path = self._resolve(name)
        return Bytes(self._small[path]) if path in self._small else Slice(self._tar, *self._files[path])

    def _resolve(self, name: str) -> bytes:
        path = clean_path(os.fsencode(name))
        for _ in range(_MAX_LINKS):
            path = self._links.get(path, path)
        return path
