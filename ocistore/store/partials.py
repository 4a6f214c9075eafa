"""Downloads under `downloadPath`. They outlast their process, so that the next one can resume them."""

import fcntl
import os
import re
import time
from collections.abc import Collection, Iterator
from contextlib import suppress

from ocistore.linux.files import opened
from ocistore.space.partition import disk_bytes
from ocistore.spec.duration import DAY
from ocistore.spec.settings import Settings

_NAME = r"ocistore-([0-9a-f]{64})\.download"
_LIFETIME = 7 * DAY


class Partial:
    """It is locked while it is open. If another process has it, this is a nameless file of our own."""

    def __init__(self, settings: Settings, key: str) -> None:
        """`key` is 64 hex digits that stand for the content."""
        os.makedirs(settings.download_path, 0o700, exist_ok=True)
        self._path: str | None = _path(settings, key)
        self.fd = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW, 0o600)
        if not _lock(self.fd) or os.fstat(self.fd).st_uid != os.geteuid():
            import tempfile

            os.close(self.fd)
            with tempfile.TemporaryFile("a+b", dir=settings.download_path) as file:
                self._path, self.fd = None, os.dup(file.fileno())
        os.utime(self.fd)
        self.size = os.fstat(self.fd).st_size

    def close(self, *, keep: bool) -> None:
        if self._path and not (keep and self.size):
            with suppress(FileNotFoundError):
                os.unlink(self._path)
        os.close(self.fd)


def downloaded(settings: Settings, key: str) -> int:
    try:
        return os.path.getsize(_path(settings, key))
    except FileNotFoundError:
        return 0


def collect_partials(settings: Settings, wanted: Collection[str], *, dry_run: bool = False) -> int:
    """Delete those that nobody has come back for, unless they are `wanted`. Returns the bytes freed."""
    lifetime = min(_LIFETIME, settings.item_ttl)
    stale = [key for key, age in _ages(settings) if age >= lifetime and key not in wanted]
    return delete_partials(settings, stale, dry_run=dry_run)


def delete_partials(settings: Settings, keys: Collection[str], *, dry_run: bool = False) -> int:
    freed = 0
    for key in keys:
        with suppress(FileNotFoundError), opened(_path(settings, key)) as fd:
            if _lock(fd):
                freed += disk_bytes(os.fstat(fd))
                if not dry_run:
                    os.unlink(_path(settings, key))
    return freed


def _ages(settings: Settings) -> Iterator[tuple[str, float]]:
    """The directory may be shared with other programs, whose files are passed over."""
    for entry in os.scandir(settings.download_path) if os.path.isdir(settings.download_path) else ():
        if match := re.fullmatch(_NAME, entry.name):
            with suppress(FileNotFoundError):
                yield match[1], abs(time.time() - entry.stat().st_mtime)


def _path(settings: Settings, key: str) -> str:
    return f"{settings.download_path}/ocistore-{key}.download"


def _lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
