"""A bundle's rootfs: an overlay on the item's tree, which either the kernel or the FUSE daemon serves."""

import errno
import os
import re
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from ocistore.errors import NoSpaceError, OcistoreError, StateError, UsageError
from ocistore.linux import mounts
from ocistore.linux.files import opened
from ocistore.runtime.accounts import User
from ocistore.runtime.instance import Instance
from ocistore.spec.digest import Digest
from ocistore.spec.names import path_name
from ocistore.store.erofs import erofs_image
from ocistore.store.records import Bundle, Form
from ocistore.store.store import Store
from ocistore.teardown.bundle import DAEMON, OWN_MOUNT, ROOTFS, SCRATCH

_INERT = mounts.READ_ONLY | mounts.NO_SUID | mounts.NO_DEV
# The kernel may take a name in the mount for its earlier content this long.
_NAME_TIMEOUT = 2.0


class Rootfs:
    """The rootfs of one bundle, and the mounts that lie under it."""

    def __init__(self, store: Store, instance: Instance, bundle: Bundle) -> None:
        """The bundle's scratch directory is mounted. Unmounting that, and the rootfs, undoes everything."""
        self._store, self._instance, self._bundle = store, instance, bundle
        self._point, self._scratch = f"{bundle.directory}/{ROOTFS}", f"{bundle.directory}/{SCRATCH}"
        self._mount_points: str | None = None

    def make_read_only(self, directories: list[str], files: list[str]) -> None:
        """Leave the writable layer out. A runtime then cannot make its mount points, so a lowest layer has them."""
        self._mount_points = self._directory("mount-points")
        tree = self._instance.tree
        for path in (*directories, *files):
            if tree.find(os.fsencode(path)) is None:
                place = self._mount_points + self._instance.real_path(path)
                os.makedirs(os.path.dirname(place) if path in files else place, exist_ok=True)
                if path in files:
                    os.mknod(place)
        for directory, _, _ in os.walk(self._mount_points):  # Whatever our umask is.
            os.chmod(directory, 0o755)

    def add_directories(self, paths: list[str], user: User) -> None:
        """Make those that the image lacks, as the user's own. Call it after `make_read_only`, or else after `mount`."""
        for real in map(self._instance.real_path, paths):
            if self._instance.tree.find(os.fsencode(real)) is None:
                place, parent = self._mount_points or self._point, ""
                for name in real.split("/")[1:]:
                    parent += f"/{name}"
                    with suppress(FileExistsError):
                        os.mkdir(place + parent)
                        os.chmod(place + parent, 0o755)  # Whatever our umask is.
                os.chown(place + real, user.uid, user.gid)

    def mount(self, engine: str) -> str:
        """Mount the rootfs, and return the engine that was used."""
        only_objects = all(layer.form is Form.TAR for layer in self._instance.image.stack)
        if engine == "kernel" and not only_objects:
            raise UsageError(f"{self._instance.item.name} is read from SquashFS, which needs --engine fuse")
        if engine != "fuse" and only_objects:
            try:
                self._through_kernel()
                return "kernel"
            except (OSError, OcistoreError) as error:
                reason = error.strerror if isinstance(error, OSError) else error
                if engine == "auto":
                    self._store.progress.note(f"using the FUSE engine, since the kernel engine failed ({reason})")
                elif isinstance(error, NoSpaceError):
                    raise
                else:
                    needs = "It needs EROFS, and overlayfs of Linux 6.5 or later; try --engine fuse"
                    raise OcistoreError(f"the kernel engine failed ({reason}). {needs}") from None
        self._through_fuse()
        return "fuse"

    def _through_kernel(self) -> None:
        image = erofs_image(self._store, self._instance.image.stack, f"{self._scratch}/metadata.erofs")
        metadata = self._directory("metadata")
        try:
            mounts.mount("erofs", image, metadata, _INERT)
        except OSError as error:
            if error.errno != errno.ENOTBLK:  # Before Linux 6.12 it takes only a device.
                raise
            mounts.mount_file("erofs", image, metadata, "ro,nosuid,nodev")
        self._overlay(metadata, self._store.content.objects.overlay_layers())
        try:
            _read_any_file(self._point)
        except OSError:
            mounts.unmount(self._point, lazy=True)
            raise

    def _through_fuse(self) -> None:
        from ocistore.daemon import launch
        from ocistore.mount import control

        found = control.find_mount(self._store)
        point = found.point if found else f"{self._bundle.directory}/{OWN_MOUNT}"
        if not found:
            launch.mount(self._store, point, control.MountOptions())
        number = os.minor(os.stat(point).st_dev)
        os.symlink(str(number), f"{self._bundle.directory}/{DAEMON}")
        control.await_repairs(self._store, number)
        item = self._instance.item
        directory, deadline = "/".join([point, "items", *map(path_name, item.name)]), time.monotonic() + _NAME_TIMEOUT
        while True:
            with suppress(FileNotFoundError), open(f"{directory}/manifest.json", "rb") as manifest:
                if Digest.of(manifest.read()) == self._instance.image.manifest:
                    break
            if time.monotonic() > deadline:
                raise StateError(f"{item.name} has just been replaced or removed; try again")
            time.sleep(0.05)
        self._overlay(f"{directory}/rootfs")

    def _overlay(self, lower: str, data: Sequence[str] = ()) -> None:
        """Mount the rootfs over `lower`, whose files may redirect to the data-only layers in `data`."""
        with ExitStack() as stack:

            def name(path: str) -> str:
                """A path that could mean something else in a mount option is given by a descriptor."""
                is_plain = re.fullmatch(r"[\w/.%@+-]{1,500}", path, re.ASCII)
                return path if is_plain else f"/proc/self/fd/{stack.enter_context(opened(path, os.O_PATH))}"

            options = "lowerdir=" + ":".join(map(name, filter(None, [lower, self._mount_points])))
            options += "".join(f"::{name(layer)}" for layer in data) + (",metacopy=on" if data else "")
            options += ",redirect_dir=on"  # Without it, no directory of the image could be renamed.
            if not self._mount_points:
                upper, work = self._directory("upper"), self._directory("work")
                _copy_attributes(lower, upper)  # An overlay's root has those of its top layer.
                options += f",upperdir={name(upper)},workdir={name(work)}"
            flags = mounts.NO_DEV | (mounts.READ_ONLY if self._mount_points else 0)
            mounts.mount("overlay", self._bundle.source, self._point, flags, options)

    def _directory(self, name: str) -> str:
        os.makedirs(f"{self._scratch}/{name}", exist_ok=True)
        return f"{self._scratch}/{name}"


def _read_any_file(root: str) -> None:
    """Overlayfs may turn metacopy off and mount all the same, as when its top layer takes no xattrs."""
    pending = [root]
    for directory in pending:
        with os.scandir(directory) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    pending += [entry.path] if len(entry.path) < 500 else []
                elif entry.is_file(follow_symlinks=False) and entry.stat().st_size:
                    with opened(entry.path) as fd:
                        os.read(fd, 1)
                    return


def _copy_attributes(source: str, target: str) -> None:
    status = os.stat(source)
    os.chown(target, status.st_uid, status.st_gid)
    for name in os.listxattr(source):
        with suppress(OSError):  # tmpfs takes user.* only since Linux 6.6.
            os.setxattr(target, name, os.getxattr(source, name))
    os.chmod(target, status.st_mode)
    os.utime(target, ns=(status.st_mtime_ns, status.st_mtime_ns))
