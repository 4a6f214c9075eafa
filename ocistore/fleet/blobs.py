"""Where the fleet's files are kept: sealed blobs, which anyone may download, and uploads, which nobody may."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from typing import BinaryIO

from ocistore.linux.files import entries_of, make_directories, replacing

SEALED = r"[0-9a-f]{32}\.enc"
"""The name of a sealed blob. It is random, and so its URL carries its own authority."""


class Blobs:
    """A directory of files that never change."""

    def __init__(self, path: str) -> None:
        self._path = path
        for name in ("sealed", "uploads"):
            make_directories(f"{path}/{name}", 0o700)

    def creating(self, name: str) -> AbstractContextManager[BinaryIO]:
        """A file that appears, whole and durable, when the block ends well."""
        return replacing(self.path_of(name), 0o644)

    def open(self, name: str) -> BinaryIO:
        return open(self.path_of(name), "rb")

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.path_of(name))

    def names(self) -> Iterator[tuple[str, float]]:
        """With the time of each one's last write. Those that were never finished are among them."""
        for kind in ("sealed", "uploads"):
            for entry in entries_of(f"{self._path}/{kind}"):
                with suppress(FileNotFoundError):
                    yield f"{kind}/{entry.name}", entry.stat().st_mtime

    def path_of(self, name: str) -> str:
        assert re.fullmatch(r"(sealed|uploads)/[^/]+", name)
        return f"{self._path}/{name}"


def upload_name(bundle_id: str) -> str:
    return f"uploads/{bundle_id}"
