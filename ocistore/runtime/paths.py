"""Paths as a container will see them. No symlink of an image or a volume leads out to the host."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import PurePath

from ocistore.errors import FormatError, quoted
from ocistore.spec.resources import Mount

_MOST_LINKS = 40


def real_path(path: str, link_at: Callable[[str], str | None]) -> str:
    """The path with its symlinks followed, as far as it exists. It has no `..` left in it."""
    real, pending, followed = "/", path.split("/"), 0
    while pending:
        real = os.path.normpath(os.path.join(real, pending.pop(0)))
        if real != "/" and (link := link_at(real)) is not None:
            if (followed := followed + 1) > _MOST_LINKS:
                raise FormatError(f"{quoted(path)} leads through too many symlinks")
            real = "/" if link.startswith("/") else os.path.dirname(real)
            pending[:0] = link.split("/")
    return real


def is_within(path: str, directory: str) -> bool:
    return f"{path}/".startswith(f"{directory.rstrip('/')}/")


class ContainerFiles:
    """A bundle's files, by their paths in its container."""

    def __init__(self, rootfs: str, mounts: Sequence[Mount]) -> None:
        self._rootfs, self._mounts = rootfs, list[Mount]()
        for mount in mounts:
            self._mounts.append(mount._replace(destination=real_path(mount.destination, self._link_at)))

    def on_host(self, path: str) -> str | None:
        """Where a path is; None if it is on a filesystem that only the runtime will mount."""
        return self._place(real_path(path, self._link_at))

    def directories_above(self, path: str) -> list[str]:
        """Where the directories that lead to a path are, as far as that is known."""
        return [
            place for parent in PurePath(real_path(path, self._link_at)).parents if (place := self._place(str(parent)))
        ]

    def _place(self, real: str) -> str | None:
        for mount in reversed(self._mounts):
            if is_within(real, mount.destination) and "tmpcopyup" not in mount.options:
                return mount.source + real.removeprefix(mount.destination) if mount.type == "bind" else None
        return self._rootfs + real

    def _link_at(self, real: str) -> str | None:
        if (place := self._place(real)) and not any(real == mount.destination for mount in self._mounts):
            with suppress(OSError, ValueError):
                return os.readlink(place)
        return None
