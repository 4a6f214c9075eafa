"""An instance's storage and state. Each is an ext4 image of just its quota, so the limit holds on any kernel.

When the quota changes, the content is copied to a new image, or to a plain directory if there is no limit. The old form
is deleted before the new one is used, so forms that a power cut left side by side have the same content.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

from ocistore.linux import mounts
from ocistore.linux.files import make_directories, opened, replacing, sync_directory
from ocistore.linux.programs import run_program
from ocistore.linux.writeback import Writeback, files_in
from ocistore.runtime.instance import Instance, User
from ocistore.space.partition import disk_bytes
from ocistore.spec import limits
from ocistore.spec.limits import KIB, MIB
from ocistore.spec.names import path_name
from ocistore.spec.resources import Mount
from ocistore.store.store import Store

_STATE_FILE = "state.dat"
_INODE_SIZE = 256
_OPTIONS = "nosuid,nodev,noatime,noinit_itable"


class Volume(NamedTuple):
    """An instance's storage or state: where it is kept, and how large it may be."""

    kind: str
    """`storage` or `state`."""
    path: str
    """Of the plain directory. An image stands beside it."""
    limit: int | None
    reserved: int
    first_state: bytes


def volumes_of(store: Store, instance: Instance) -> list[Volume]:
    config = instance.item_config
    quotas = {"storage": config.quotas.storage, "state": config.quotas.state}
    if not any(quotas.values()):
        return []
    from ocistore.node.unit_config import own_node_config
    from ocistore.spec.unit_config import reserved_size

    ratios, volumes = own_node_config(store).ratios, []
    place = path_name(instance.item.name.name), path_name(instance.subject), str(instance.index)
    for kind, quota in quotas.items():
        path = os.path.join(store.space[f"{kind}s"].path, *place)
        if quota and config.skip_resource_limits:
            volumes.append(Volume(kind, path, None, 0, config.default_state))
        elif quota:
            limits.check(quota, limits.VOLUME_SIZE, f"the item's {kind}Limit")
            reserved = reserved_size(quota, getattr(config.requested, kind), getattr(ratios, kind))
            volumes.append(Volume(kind, path, quota, reserved, config.default_state))
    return volumes


def attach(store: Store, volume: Volume, scratch: str, user: User) -> Mount:
    """Make or convert the volume, and mount it under `scratch`. No other bundle may have it."""
    make_directories(store.space[f"{volume.kind}s"].path, 0o700)
    make_directories(os.path.dirname(volume.path), 0o700)
    form = _settle(store, volume, scratch)
    source = form
    if volume.limit is not None:
        _set_aside(store, volume, form)
        source = _mount(form, f"{scratch}/{volume.kind}")
    if volume.kind == "state":
        source = f"{source}/{_STATE_FILE}"
        if not os.path.lexists(source):
            with replacing(source, 0o600) as file:
                file.write(volume.first_state)
    if user.uid not in (0, os.stat(source).st_uid):
        run_program("chown", "-Rh", f"{user.uid}:{user.gid}", source, package="coreutils")
    destination = f"/{_STATE_FILE}" if volume.kind == "state" else "/storage"
    return Mount(destination, "bind", source, ("bind", "rw", "nosuid", "nodev"))


class _Content(NamedTuple):
    """The bytes and the inodes that a volume's files take."""

    size: int = 0
    inodes: int = 0

    @classmethod
    def of(cls, directory: str) -> "_Content":
        size, inodes = (run_program("du", "-s", unit, directory, package="coreutils") for unit in ("-B1", "--inodes"))
        return cls(int(size.split()[0]), int(inodes.split()[0]))


def _settle(store: Store, volume: Volume, scratch: str) -> str:
    """Bring the volume into the form for its quota, delete any other, and return that form's path."""
    directory, name = os.path.split(volume.path)
    draft, wanted = f"{volume.path}.draft", f"{volume.path}.{volume.limit}.ext4" if volume.limit else volume.path
    _delete(draft)
    forms = [
        f"{directory}/{each}" for each in os.listdir(directory) if re.fullmatch(rf"{name}(\.\d+(\.over)?\.ext4)?", each)
    ]
    if wanted not in forms:
        with _opened(forms[0], f"{scratch}/old") if forms else nullcontext() as old:
            content = _Content.of(old) if old else _Content()
            if volume.limit and content.size > volume.limit:  # It keeps all, and is copied again once that fits.
                wanted = f"{volume.path}.{volume.limit}.over.ext4"
            if wanted not in forms:
                try:
                    _make(store, volume, draft, old, content, scratch)
                    os.rename(draft, wanted)
                finally:
                    _delete(draft)
                sync_directory(directory)
    for form in set(forms) - {wanted}:
        os.rename(form, draft)
        sync_directory(directory)
        _delete(draft)
    return wanted


def _make(store: Store, volume: Volume, path: str, old: str | None, content: _Content, scratch: str) -> None:
    geometry = _Geometry(volume.limit or 0, content)
    need = max(content.size, volume.reserved) + (geometry.overhead if volume.limit else 0)
    with store.reserve(f"{volume.kind}s", need), Writeback(os.path.dirname(path)) as partition:
        if volume.limit:
            geometry.format(path, need)
        else:
            os.mkdir(path, 0o755)
        with _opened(path, f"{scratch}/new") as new, Writeback(new) as inside:
            if old:
                run_program("cp", "-a", f"{old}/.", new, package="coreutils")
            if volume.limit:
                _leave_free(os.path.dirname(new), max(0, volume.limit - (_Content.of(new).size if old else 0)))
            inside.sync(files_in(new))
        partition.sync([path])


def _set_aside(store: Store, volume: Volume, image: str) -> None:
    """The reservation is real blocks of the image, so it outlasts this process."""
    status = os.stat(image)
    wanted = min(status.st_size, _Geometry(volume.limit or 0, _Content()).overhead + volume.reserved)
    if disk_bytes(status) < wanted:
        with (
            store.reserve(f"{volume.kind}s", wanted - disk_bytes(status)),
            opened(image, os.O_RDWR) as fd,
        ):
            os.posix_fallocate(fd, 0, wanted)


class _Geometry:
    """The sizes of an ext4 image that has room for a quota, and for the content that will be copied in."""

    def __init__(self, limit: int, content: _Content) -> None:
        self._block = KIB if limit < 64 * MIB else 4 * KIB
        # Content may grow by a block for each file as it is copied, since the old form's blocks may be smaller.
        self._room = max(limit, content.size + content.inodes * self._block)
        self._inodes = 256 + content.inodes + limit // (4 * KIB)
        self._journal = min(max(self._block // KIB, limit // 64 // MIB), 64)  # In MiB; at least 1,024 blocks.
        journal = self._journal * MIB * (2 if limit < 2 * MIB else 1)  # It may take at most half.
        self.overhead = journal + self._inodes * _INODE_SIZE + self._room // 25 + MIB // 4

    def format(self, path: str, allocated: int) -> None:
        with opened(path, os.O_RDWR | os.O_CREAT | os.O_EXCL) as fd:
            os.ftruncate(fd, self._room + self.overhead)
            options = f"-qF -m0 -b{self._block} -N{self._inodes} -I{_INODE_SIZE} -Jsize={self._journal} -O^resize_inode"
            layout = "-Epacked_meta_blocks=1,lazy_journal_init=1,lazy_itable_init=1"
            run_program("mkfs.ext4", *options.split(), layout, path, package="e2fsprogs")
            os.posix_fallocate(fd, 0, allocated)


def _leave_free(root: str, size: int) -> None:
    """Take the rest with a ballast file, which the container does not see."""
    status = os.statvfs(root)
    if (excess := status.f_bavail - -(-size // status.f_frsize)) > 0:
        with opened(f"{root}/ballast", os.O_WRONLY | os.O_CREAT) as fd:
            os.posix_fallocate(fd, 0, excess * status.f_frsize)


def _mount(image: str, point: str) -> str:
    os.makedirs(point, exist_ok=True)
    mounts.mount_file("ext4", image, point, _OPTIONS)
    os.makedirs(f"{point}/data", 0o755, exist_ok=True)
    return f"{point}/data"


@contextmanager
def _opened(form: str, point: str) -> Iterator[str]:
    if os.path.isdir(form):
        yield form
        return
    content = _mount(form, point)
    try:
        yield content
    finally:
        mounts.unmount(point, lazy=True)


def _delete(path: str) -> None:
    if os.path.lexists(path):
        run_program("rm", "-rf", path, package="coreutils")  # A container chose the depth, which rmtree cannot bear.
