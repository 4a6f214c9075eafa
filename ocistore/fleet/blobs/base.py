"""What a directory of blobs and a bucket have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import BinaryIO

SEALED = r"[0-9a-f]{32}\.enc"
"""The name of a sealed blob. It is random, and so its URL carries its own authority."""
KINDS = "sealed", "uploads"
OWNER = "owner"
"""The name of the file that says which fleet the others belong to."""


class Blobs(ABC):
    """Files that never change, named as KIND/NAME. One that is not there is a FileNotFoundError."""

    @abstractmethod
    def creating(self, name: str) -> AbstractContextManager[BinaryIO]:
        """A file that appears, whole and durable, when the block ends well."""

    @abstractmethod
    def size(self, name: str) -> int: ...

    @abstractmethod
    def open(self, name: str, start: int = 0) -> BinaryIO:
        """It can be read only onwards."""

    @abstractmethod
    def fetch(self, name: str, path: str) -> None:
        """Make it appear at a path on this machine, for reading."""

    @abstractmethod
    def delete(self, name: str) -> None: ...

    @abstractmethod
    def names(self) -> Iterator[tuple[str, float]]:
        """With the time of each one's last write. Those that were never finished may be among them."""


def upload_name(bundle_id: str) -> str:
    return f"uploads/{bundle_id}"
