"""The paths at which overlayfs finds the files of stacked SquashFS images.

A redirect names a path, and no layer. So a file can be reached only by a name that no image above its own covers.
"""

import stat
from collections.abc import Collection, Iterable

from ocistore.errors import OcistoreError, quoted
from ocistore.formats.squashfs.image import SquashFile, SquashFS
from ocistore.tree.entry import HARD_LINK, Entry
from ocistore.tree.merge import OPAQUE_XATTR

_STEERING = b"trusted.overlay.redirect", b"trusted.overlay.metacopy"


class ImagePaths:
    """The reachable files of some images."""

    def __init__(self, images: Iterable[SquashFS], above: Collection[bytes]) -> None:
        """The topmost image comes first. `above` are the names that are taken in the root, by layers above them all."""
        self.root_names = set(above)
        self._paths: dict[tuple[bytes, int], bytes] = {}
        self._taken, self._closed = set(above), set(above)
        for image in images:
            self._add(image.entries())

    def path(self, file: SquashFile) -> bytes:
        try:
            return b"/" + self._paths[file.blob, file.reference]
        except KeyError:
            raise OcistoreError("one of its files is covered by another layer's") from None

    def _add(self, entries: list[Entry]) -> None:
        """Each directory must come before what is in it."""
        files = {entry.path: entry.content for entry in entries if isinstance(entry.content, SquashFile)}
        unreachable = set(self._closed)
        for entry in entries[1:]:
            if any(name in _STEERING for name, _ in entry.xattrs):
                raise OcistoreError(f"{quoted(b'/' + entry.path)} has an xattr that would steer the overlay")
            file = files.get(entry.link if stat.S_IFMT(entry.mode) == HARD_LINK else entry.path)
            if entry.path.rpartition(b"/")[0] in unreachable:
                unreachable.add(entry.path)
            elif file and entry.path not in self._taken:
                self._paths.setdefault((file.blob, file.reference), entry.path)
        for entry in entries[1:]:
            self._taken.add(entry.path)
            if not stat.S_ISDIR(entry.mode) or any(name == OPAQUE_XATTR for name, _ in entry.xattrs):
                self._closed.add(entry.path)
            if b"/" not in entry.path:
                self.root_names.add(entry.path)
