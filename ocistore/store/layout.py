"""Where things are in a store, and how a directory becomes one. `docs/disk-format.md` describes it in full."""

import fcntl
import os
from collections.abc import Callable
from enum import IntEnum

from ocistore.errors import OcistoreError, StateError
from ocistore.linux.files import make_directories, opened, replacing, sync_directory

FORMAT = 1
_MARKER = "ocistore.format"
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
        self.catalog = f"{self.root}/catalog.db"
        self.locks = f"{self.root}/locks"
        self.staging = f"{self.root}/staging"

    def directory(self, kind: Kind) -> str:
        return f"{self.root}/{_DIRECTORIES[kind]}"

    def erofs_image(self, raw: bytes) -> str:
        return f"{self.directory(Kind.EROFS)}/{raw.hex()}"

    def open(self, create_catalog: Callable[[], None]) -> None:
        """Check that the root is a store that we can read, after making it one if it is missing or empty."""
        if not self._format():
            make_directories(self.root, 0o700)
            with opened(self.root) as directory:
                fcntl.flock(directory, fcntl.LOCK_EX)
                if not self._format():
                    self._create(create_catalog)
        found = self._format()
        if not found.isdigit():
            raise StateError(f"{self.root}/{_MARKER} is damaged: it should hold the store's format, such as {FORMAT}")
        if int(found) > FORMAT:
            raise StateError(f"{self.root} is a store of format {int(found)}; this ocistore reads {FORMAT}. Upgrade it")

    def _format(self) -> bytes:
        try:
            with open(f"{self.root}/{_MARKER}", "rb") as marker:
                return marker.read(16).strip()
        except FileNotFoundError:
            return b""
        except NotADirectoryError:
            raise StateError(f"{self.root} is not a directory; name another store with --root") from None
        except PermissionError:
            raise OcistoreError(
                f"you may not read the store {self.root}; use sudo, or name yours with --root"
            ) from None

    def _create(self, create_catalog: Callable[[], None]) -> None:
        names = set(os.listdir(self.root)) - {"lost+found"}
        if names and _MARKER not in names:
            raise StateError(f"{self.root} is not empty and is not an ocistore store; name another with --root")
        # An empty marker claims the directory first, so that a creation that lost power is taken up again.
        with opened(f"{self.root}/{_MARKER}", os.O_WRONLY | os.O_CREAT) as marker:
            os.fsync(marker)
        sync_directory(self.root)
        os.chmod(self.root, 0o700)
        for directory in (*_DIRECTORIES.values(), "staging", "locks"):
            os.makedirs(f"{self.root}/{directory}", exist_ok=True)
        for name in _LOCK_FILES:  # Now, since they are needed most when no inode is free.
            os.close(os.open(f"{self.locks}/{name}", os.O_WRONLY | os.O_CREAT, 0o600))
        create_catalog()
        with replacing(f"{self.root}/{_MARKER}", 0o600) as file:
            file.write(b"%d\n" % FORMAT)
