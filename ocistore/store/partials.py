"""Downloads under `downloadPath`. They outlast their process, so that the next one can resume them.

A process claims a download with a lock on the directory, at an offset that its key gives. So one descriptor serves
for any number of them, and stores that share the directory still keep out of each other's way.
"""

import os
import re
import time
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from ocistore.errors import StateError
from ocistore.linux.files import opened
from ocistore.linux.locks import LockFile
from ocistore.space.partition import disk_bytes
from ocistore.spec.duration import DAY
from ocistore.spec.settings import Settings

_NAME = r"ocistore-([0-9a-f]{64})\.download"
_LIFETIME = 7 * DAY
_APPEND = os.O_RDWR | os.O_APPEND | os.O_NOFOLLOW


class Claims(LockFile):
    """The downloads that one owner has claimed. A key is 64 hex digits that stand for a download's content."""

    def __init__(self, settings: Settings) -> None:
        os.makedirs(settings.download_path, 0o700, exist_ok=True)
        super().__init__(settings.download_path, os.O_RDONLY)

    def claim(self, key: str) -> bool:
        """Claim a download, unless another owner has. Of two that try at once both may fail, but not both succeed."""
        return self.acquire(_offset(key), wait=False)

    def give_up(self, key: str) -> None:
        self.release(_offset(key))


class Partial:
    """The file that a download goes into. If another process has claimed that, it is a nameless file of our own."""

    def __init__(self, settings: Settings, claims: Claims, key: str) -> None:
        self._claims, self._key, self._path = claims, key, _path(settings, key)
        self._nameless: int | None = None
        if not claims.claim(key) or not _create_own(self._path):
            import tempfile

            with tempfile.TemporaryFile(dir=settings.download_path) as file:
                self._nameless = os.dup(file.fileno())
        with self._opened() as fd:
            os.utime(fd)
            self._status = os.fstat(fd)
        self.size = self._status.st_size

    @contextmanager
    def open(self) -> Iterator[int]:
        """A descriptor to read it, or to append to it."""
        with self._opened() as fd:
            status = os.fstat(fd)
            if not os.path.samestat(status, self._status) or status.st_uid != self._status.st_uid:
                raise StateError(f"another program has replaced {self._path}; try again")
            yield fd

    def close(self, *, keep: bool) -> None:
        if self._nameless is not None:
            os.close(self._nameless)
        elif not (keep and self.size):
            with suppress(FileNotFoundError):
                os.unlink(self._path)
        self._claims.give_up(self._key)

    def _opened(self) -> AbstractContextManager[int]:
        if self._nameless is None:
            return opened(self._path, _APPEND)
        return opened(f"/proc/self/fd/{self._nameless}", os.O_RDWR | os.O_APPEND)


def downloaded(settings: Settings, key: str) -> int:
    try:
        return os.path.getsize(_path(settings, key))
    except FileNotFoundError:
        return 0


def collect_partials(settings: Settings, wanted: Collection[str], *, dry_run: bool = False) -> int:
    """Delete those that nobody has come back for, unless they are `wanted`. Returns the bytes freed."""
    lifetime, wanted = min(_LIFETIME, settings.item_ttl), set(wanted)
    stale = [key for key, age in _ages(settings) if age >= lifetime and key not in wanted]
    return delete_partials(settings, stale, dry_run=dry_run)


def delete_partials(settings: Settings, keys: Collection[str], *, dry_run: bool = False) -> int:
    """Delete the downloads that no process has claimed. Returns the bytes freed."""
    present = [key for key in keys if os.path.exists(_path(settings, key))]
    if not present:
        return 0
    freed = 0
    with Claims(settings) as claims:
        for key in filter(claims.claim, present):
            with suppress(FileNotFoundError):
                freed += disk_bytes(os.stat(_path(settings, key)))
                if not dry_run:
                    os.unlink(_path(settings, key))
            claims.give_up(key)
    return freed


def _create_own(path: str) -> bool:
    """Make the file if it is not there. Returns False if it is another user's, who could change it under us."""
    with opened(path, _APPEND | os.O_CREAT) as fd:
        return os.fstat(fd).st_uid == os.geteuid()


def _ages(settings: Settings) -> Iterator[tuple[str, float]]:
    """The directory may be shared with other programs, whose files are passed over."""
    for entry in os.scandir(settings.download_path) if os.path.isdir(settings.download_path) else ():
        if match := re.fullmatch(_NAME, entry.name):
            with suppress(FileNotFoundError):
                yield match[1], abs(time.time() - entry.stat().st_mtime)


def _path(settings: Settings, key: str) -> str:
    return f"{settings.download_path}/ocistore-{key}.download"


def _offset(key: str) -> int:
    return int(key[:15], 16)
