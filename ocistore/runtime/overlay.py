"""Mounting an overlay."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

from ocistore.errors import OcistoreError
from ocistore.linux import mounts
from ocistore.linux.files import opened

_OPTIONS_LENGTH = 4095  # The kernel would cut longer ones off.


class Layers(NamedTuple):
    """The directories that an overlay lies on, the topmost first."""

    lowers: Sequence[str]
    data: Sequence[str] = ()
    """Data-only layers, which do not show."""
    metacopy: bool = False
    """Whether files may redirect to the layers under their own."""


def mount_overlay(source: str, point: str, layers: Layers, writable: str | None) -> None:
    """`writable` is a directory to keep the writable layer in. Without it the overlay is read-only."""
    lowers, data, metacopy = layers
    with ExitStack() as stack:

        def name(path: str) -> str:
            """A path that is long, or could mean something else in a mount option, is given by a descriptor."""
            is_plain = re.fullmatch(r"[\w/.%@+-]+", path, re.ASCII) and len(path) * (len(lowers) + len(data)) < 1000
            return path if is_plain else f"/proc/self/fd/{stack.enter_context(opened(path, os.O_PATH))}"

        options = "lowerdir=" + "::".join([":".join(map(name, lowers)), *map(name, data)])
        options += ",metacopy=on" * metacopy
        options += ",redirect_dir=on"  # Without it, no directory of the image could be renamed.
        if writable:
            upper, work = f"{writable}/upper", f"{writable}/work"
            for directory in (upper, work):
                os.makedirs(directory, exist_ok=True)
            copy_attributes(lowers[0], upper)  # An overlay's root has those of its top layer.
            options += f",upperdir={name(upper)},workdir={name(work)}"
        if len(options) > _OPTIONS_LENGTH:
            raise OcistoreError(f"{len(lowers) + len(data)} layers are too many for one overlay")
        mounts.mount("overlay", source, point, mounts.NO_DEV | (0 if writable else mounts.READ_ONLY), options)


def copy_attributes(source: str, target: str) -> None:
    status = os.stat(source)
    os.chown(target, status.st_uid, status.st_gid)
    for name in os.listxattr(source):
        with suppress(OSError):  # tmpfs takes user.* only since Linux 6.6.
            os.setxattr(target, name, os.getxattr(source, name))
    os.chmod(target, status.st_mode)
    os.utime(target, ns=(status.st_mtime_ns, status.st_mtime_ns))
