"""The directories that an image declares as `Volumes`. Each is writable, and starts with the image's files.

They are kept in the instance's storage where it has one. Otherwise they are part of the writable layer, or with a
read-only rootfs of the bundle's scratch directory, and go with the bundle.
"""

import hashlib
import os
import stat
from collections.abc import Sequence

from ocistore.errors import NoSpaceError, OcistoreError, StateError, quoted, step
from ocistore.linux import mounts
from ocistore.linux.files import sync_directory
from ocistore.linux.programs import remove_tree, run_program
from ocistore.linux.writeback import Writeback, files_in
from ocistore.runtime.instance import Instance
from ocistore.runtime.launch import absolute
from ocistore.runtime.paths import is_within
from ocistore.spec import limits
from ocistore.spec.names import path_name
from ocistore.spec.resources import Mount

IN_STORAGE = ".volumes"
_NOT_FOR_IMAGES = "/proc", "/sys", "/dev"


def volume_paths(instance: Instance, taken: Sequence[str]) -> list[str]:
    """The real paths of an image's volumes, parents first. Those at or under a `taken` path are left to that."""
    limits.check(len(instance.config.volumes), limits.IMAGE_VOLUMES, "the number of the image's volumes")
    declared = [absolute(path) for path in instance.config.volumes if path.isprintable()]
    others = [instance.real_path(path) for path in (*taken, *_NOT_FOR_IMAGES)] if declared else []
    return sorted(
        path
        for path in set(map(instance.real_path, declared)) - {"/"}
        if not any(is_within(path, other) for other in others) and instance.has_room_for_directory(path)
    )


def volume_mount(scratch: str, path: str) -> Mount:
    return Mount(path, "bind", f"{scratch}/volumes/{_name(path)}", ("bind", "rw", "nosuid", "nodev"))


def fill_volume(volume: Mount, in_image: str, storage: str | None) -> None:
    """Make a volume's source. `in_image` is the directory that it starts as a copy of."""
    with step(f"the volume {quoted(volume.destination)}"):
        if storage is None:
            _seed(volume.source, in_image)
            return
        kept = f"{storage}/{IN_STORAGE}/{_name(volume.destination)}"
        for path in (os.path.dirname(kept), kept):  # The container has been able to change its storage.
            if os.path.lexists(path) and not stat.S_ISDIR(os.lstat(path).st_mode):
                raise StateError(f"/storage{path.removeprefix(storage)} is not a directory any more")
        if not os.path.exists(kept):
            with Writeback(storage) as writeback:
                _seed(draft := f"{storage}/{IN_STORAGE}/draft", in_image)
                writeback.sync(files_in(draft))
            os.rename(draft, kept)
            sync_directory(os.path.dirname(kept))
        os.makedirs(volume.source)
        mounts.bind(kept, volume.source)  # So that it stays this directory, whatever the container does to the path.


def _seed(path: str, in_image: str) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    os.chmod(os.path.dirname(path), 0o755)
    remove_tree(path)
    try:
        run_program("cp", "-aT", in_image, path, package="coreutils")
    except OcistoreError as error:
        remove_tree(path)
        if "No space left" in str(error):
            raise NoSpaceError("the image's files do not fit") from None
        raise


def _name(path: str) -> str:
    name = path_name(path)
    return name if len(os.fsencode(name)) <= limits.NAME_LENGTH else hashlib.sha256(os.fsencode(path)).hexdigest()
