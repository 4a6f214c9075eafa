"""Where things are in a store. `docs/disk-format.md` describes it in full."""

import errno
import os
from binascii import crc32
from contextlib import suppress
from enum import IntEnum

from ocistore.errors import ReadOnlyError
from ocistore.linux.files import make_directories

_LOCK_FILES = "store", "space", "space-images", "space-downloads", "space-storages", "space-states"


class Kind(IntEnum):
    """What a stored file is. Each kind has its own directory, in which a file is named by a sha256."""

    OBJECT = 0
    BLOB = 1
    LAYER = 2
    EROFS = 3


Ref = tuple[Kind, bytes]
"""A stored file: its kind and its raw sha256."""

_DIRECTORIES = {
    Kind.OBJECT: "objects",
    Kind.BLOB: "blobs/sha256",
    Kind.LAYER: "layers/sha256",
    Kind.EROFS: "erofs/sha256",
}


class Layout:
    """The top-level paths of one store."""

    def __init__(self, root: str) -> None:
        self.root = os.path.realpath(root)
        self.id = f"{crc32(os.fsencode(self.root)):08x}"
        """What tells this store's mounts and runtime files from those of another."""
        self.marker = f"{self.root}/ocistore.format"
        self.catalog = f"{self.root}/catalog.db"
        self.catalog_copy = f"{self.catalog}-copy"
        self.journal = f"{self.catalog}-journal"
        self.ballast = f"{self.catalog}-ballast"
        self.packs = f"{self.root}/packs"
        self.locator = f"{self.packs}/locator"
        self.locks = f"{self.root}/locks"
        self.staging = f"{self.root}/staging"

    def directory(self, kind: Kind) -> str:
        return f"{self.root}/{_DIRECTORIES[kind]}"

    def blob(self, raw: bytes) -> str:
        return f"{self.directory(Kind.BLOB)}/{raw.hex()}"

    def erofs_image(self, raw: bytes) -> str:
        return f"{self.directory(Kind.EROFS)}/{raw.hex()}"

    def complete(self) -> None:
        """Make the directories and lock files that are missing, as after a copy that left out what is empty."""
        for directory in (*map(self.directory, Kind), self.staging, self.locks):
            if not os.path.isdir(directory):
                make_directories(directory)
        lock = self.store_lock()
        for name in set(_LOCK_FILES).difference(os.listdir(self.locks)):  # They are needed most when no inode is free.
            os.close(os.open(f"{self.locks}/{name}", os.O_WRONLY | os.O_CREAT, 0o600))
        if not os.path.exists(f"{lock}-link") or not os.path.samefile(lock, f"{lock}-link"):
            with suppress(FileNotFoundError):
                os.unlink(f"{lock}-link")
            os.link(lock, f"{lock}-link")

    def store_lock(self) -> str:
        """The file that carries the claims on the store. If it is lost, its second link brings it back with them."""
        path = f"{self.locks}/store"
        if not os.path.exists(path):
            with suppress(OSError):
                os.link(f"{path}-link", path)
        return path

    def is_read_only(self) -> bool:
        """It takes a try: ext4 can stop writing after an error, and keep the flags of a writable mount."""
        for path in (self.marker, f"{self.locks}/store"):
            try:
                os.close(os.open(path, os.O_WRONLY))
            except OSError as error:
                if error.errno == errno.EROFS:
                    return True
            else:
                break
        return False

    def require_writable(self) -> None:
        if self.is_read_only():
            raise ReadOnlyError.at(self.root)
