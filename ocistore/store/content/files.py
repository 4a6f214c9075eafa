"""Stored files: one that is open for reading, and the directories that keep them by their sha256."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ocistore.errors import IntegrityError
from ocistore.linux.files import entries_of

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_MODE = 0o444
_DAMAGE = errno.ENOENT, errno.EIO, errno.EBADMSG, errno.EUCLEAN, errno.EISDIR, errno.ENOTDIR, errno.ESTALE
"""What a filesystem says of a file that it has lost. Other errors, such as too many open files, are the reader's."""


class StoredFile:
    """An open object or blob. Since its size is known, a short read is reported as damage."""

    def __init__(self, path: str, size: int | None = None) -> None:
        try:
            self._fd = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise _unreadable(path, error) from None
        self._path = path
        self.size = os.fstat(self._fd).st_size if size is None else size

    def read(self, offset: int, size: int) -> bytes:
        size = max(0, min(size, self.size - offset))
        try:
            data = os.pread(self._fd, size, offset)
        except OSError as error:
            raise _unreadable(self._path, error) from None
        if len(data) < size:
            raise IntegrityError(f"{self._path} is cut short")
        return data

    def drop_cache(self) -> None:
        """Have the next read come from the disk, as far as no process has the file mapped."""
        os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        os.close(self._fd)


class Directory:
    """A directory of stored files of one kind, each named by its sha256 in hex."""

    def __init__(self, top: str) -> None:
        self._top = top

    def open(self, raw: bytes, size: int | None = None) -> StoredFile:
        return StoredFile(self._path(raw), size)

    def size(self, raw: bytes) -> int | None:
        """The file's length; None if it is not there."""
        try:
            return os.stat(self._path(raw)).st_size
        except OSError as error:
            if error.errno not in _DAMAGE:
                raise
            return None

    def delete(self, raw: bytes) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path(raw))

    def scan(self) -> Iterator[tuple[bytes, int]]:
        """Each file's sha256, with the bytes of disk that it takes. Files with other names are passed over."""
        return scan(self._top)

    def trim(self) -> int:
        """Drop what only deleted files needed. Returns the bytes of disk taken beyond the files' own."""
        return os.stat(self._top).st_blocks * 512

    def _path(self, raw: bytes) -> str:
        return f"{self._top}/{raw.hex()}"


class NewFiles(Directory):
    """The files of one kind that a transaction has written to its staging directory."""

    def __init__(self, staging: str, prefix: str, destination: Directory) -> None:
        super().__init__(staging)
        self._prefix, self._destination = prefix, destination

    def create(self, raw: bytes) -> int:
        """A descriptor to write the file through."""
        return create(self._path(raw))

    def adopt(self, draft: str, raw: bytes) -> None:
        """Take over a file that was written before its sha256 was known."""
        os.rename(draft, self._path(raw))

    def publish(self, raws: Iterable[bytes]) -> None:
        """Move files into place."""
        for raw in sorted(raws):
            source, target = self._path(raw), self._destination._path(raw)
            try:
                os.rename(source, target)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.rename(source, target)

    def _path(self, raw: bytes) -> str:
        return f"{self._top}/{self._prefix}{raw.hex()}"


def create(path: str) -> int:
    """A new file, with the mode that every stored one has."""
    return os.open(path, _CREATE, _MODE)


def scan(directory: str, prefix: str = "") -> Iterator[tuple[bytes, int]]:
    """The files whose names, after `prefix`, make a sha256; each with the bytes of disk that it takes."""
    for entry in entries_of(directory):
        try:
            raw = bytes.fromhex(prefix + entry.name)
            if len(raw) != 32 or entry.is_dir(follow_symlinks=False):
                continue
            size = entry.stat(follow_symlinks=False).st_blocks * 512
        except (ValueError, OSError):  # One bad inode must not stop a sweep.
            continue
        yield raw, size


def _unreadable(path: str, error: OSError) -> Exception:
    if error.errno not in _DAMAGE:
        return error
    problem = "is missing" if error.errno == errno.ENOENT else f"cannot be read ({error.strerror})"
    return IntegrityError(f"{path} {problem}")
