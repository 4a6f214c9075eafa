"""Blobs in a directory."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from typing import BinaryIO

from ocistore.fleet.blobs.base import KINDS, Blobs
from ocistore.linux.files import entries_of, make_directories, replacing


class LocalBlobs(Blobs):
    """A directory, which several servers can share if it is on a network's filesystem."""

    def __init__(self, path: str) -> None:
        self._path = path
        for kind in KINDS:
            make_directories(f"{path}/{kind}", 0o700)

    def creating(self, name: str) -> AbstractContextManager[BinaryIO]:
        return replacing(f"{self._path}/{name}", 0o644)

    def size(self, name: str) -> int:
        return os.path.getsize(f"{self._path}/{name}")

    def open(self, name: str, start: int = 0) -> BinaryIO:
        (file := open(f"{self._path}/{name}", "rb")).seek(start)  # noqa: SIM115  # The caller closes it.
        return file

    def fetch(self, name: str, path: str) -> None:
        os.symlink(f"{self._path}/{name}", path)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(f"{self._path}/{name}")

    def names(self) -> Iterator[tuple[str, float]]:
        for kind in KINDS:
            for entry in entries_of(f"{self._path}/{kind}"):
                with suppress(FileNotFoundError):
                    yield f"{kind}/{entry.name}", entry.stat().st_mtime
