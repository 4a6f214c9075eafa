"""A bundle's rootfs: an overlay on the item's tree, which either the kernel or the FUSE daemon serves."""

import os
import time
from contextlib import suppress

from ocistore.errors import NoSpaceError, OcistoreError, StateError
from ocistore.linux import mounts
from ocistore.runtime.accounts import User
from ocistore.runtime.instance import Instance
from ocistore.runtime.kernel_engine import kernel_layers, read_any_file
from ocistore.runtime.overlay import Layers, mount_overlay
from ocistore.spec.digest import Digest
from ocistore.spec.names import path_name
from ocistore.store.records import Bundle
from ocistore.store.store import Store
from ocistore.teardown.layout import DAEMON, OWN_MOUNT, ROOTFS, SCRATCH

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
        if engine != "fuse":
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
                    raise OcistoreError(f"the kernel engine failed ({reason}); try --engine fuse") from None
        self._through_fuse()
        return "fuse"

    def _through_kernel(self) -> None:
        below = os.listdir(self._mount_points) if self._mount_points else []
        stack, tree = self._instance.image.stack, self._instance.tree
        with kernel_layers(self._store, stack, tree, self._bundle, self._scratch, below) as layers:
            self._overlay(layers)
            try:
                read_any_file(self._point)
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
        self._overlay(Layers([f"{directory}/rootfs"]))

    def _overlay(self, layers: Layers) -> None:
        if self._mount_points:
            layers = layers._replace(lowers=[*layers.lowers, self._mount_points])
        mount_overlay(self._bundle.source, self._point, layers, None if self._mount_points else self._scratch)

    def _directory(self, name: str) -> str:
        os.makedirs(f"{self._scratch}/{name}", exist_ok=True)
        return f"{self._scratch}/{name}"
