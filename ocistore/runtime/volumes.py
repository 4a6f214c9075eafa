"""An instance's storage and state. Each is an ext4 image of just its quota, so the limit holds on any kernel.

When the quota changes, the content is copied to a new image, or to a plain directory if there is no limit. The old form
is deleted before the new one is used, so forms that a power cut left side by side have the same content.
"""

import errno
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import NamedTuple

from ocistore.errors import OcistoreError, ReadOnlyError, step, system_errors
from ocistore.linux import mounts
from ocistore.linux.files import entries_of, make_directories, opened, replacing, sync_directory
from ocistore.linux.locks import is_unopened
from ocistore.linux.programs import remove_tree, run_program
from ocistore.linux.writeback import Writeback, files_in
from ocistore.runtime import ext4
from ocistore.runtime.accounts import User
from ocistore.runtime.ext4 import Content, Geometry
from ocistore.runtime.image_volumes import IN_STORAGE
from ocistore.runtime.instance import Instance
from ocistore.runtime.orphans import adopt_orphans
from ocistore.runtime.volume_repair import mend_image
from ocistore.space.partition import disk_bytes, nearest
from ocistore.spec import limits
from ocistore.spec.names import path_name
from ocistore.spec.resources import Mount
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

_STATE_FILE = "state.dat"
DESTINATIONS = {"storage": "/storage", "state": f"/{_STATE_FILE}"}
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
    for kind, quota in quotas.items():
        path = _path_of(store, kind, instance.item.name.name, instance.subject, instance.index)
        if quota and config.skip_resource_limits:
            volumes.append(Volume(kind, path, None, 0, config.default_state))
        elif quota:
            limits.check(quota, limits.VOLUME_SIZE, f"the item's {kind}Limit")
            reserved = reserved_size(quota, getattr(config.requested, kind), getattr(ratios, kind))
            volumes.append(Volume(kind, path, quota, reserved, config.default_state))
    return volumes


def has_volume(store: Store, kind: str, name: str, subject: str, index: int) -> bool:
    """Whether an instance has had its storage or its state made."""
    return bool(_forms(Volume(kind, _path_of(store, kind, name, subject, index), None, 0, b"")))


def instance_lock(store: Store, instance_id: str) -> AbstractContextManager[bool]:
    """The right to find that an instance's volumes are free, and to take them."""
    return named_lock(store.layout, f"instance {instance_id}")


def are_unused(volumes: list[Volume]) -> bool:
    """Whether it is certain that no bundle has them, even one that we cannot see."""
    forms = [form for volume in volumes for form in _forms(volume)]
    return bool(forms) and all(map(is_unopened, forms))


def attach(store: Store, volume: Volume, scratch: str, user: User, *, verify: bool) -> Mount:
    """Make, mend or convert the volume, and mount it under `scratch`. No other bundle may have it."""

    def mend(is_damaged: Callable[[str], bool]) -> bool:
        damaged = [form for form in _forms(volume) if os.path.isfile(form) and is_damaged(form)]
        for image in damaged:
            store.progress.note(mend_image(store, volume.kind, image))
        return bool(damaged)

    _require_writable(volume)
    mend(ext4.is_damaged if verify else ext4.looks_damaged)
    try:
        return _attach(store, volume, scratch, user)
    except (OcistoreError, OSError):
        if mounts.mount_at(f"{scratch}/{volume.kind}"):
            mounts.unmount(f"{scratch}/{volume.kind}", lazy=True)
        if not mend(partial(ext4.is_damaged, has_failed=True)):
            raise
    return _attach(store, volume, scratch, user)


def _require_writable(volume: Volume) -> None:
    """mount(8) would fall back to reading only, and the instance would lose what it writes."""
    with step(f"the instance's {volume.kind}"), system_errors():
        if not os.access(nearest(volume.path), os.W_OK):
            raise ReadOnlyError.at(os.path.dirname(volume.path))
        for image in filter(os.path.isfile, _forms(volume)):
            os.close(os.open(image, os.O_RDWR))


def _path_of(store: Store, kind: str, name: str, subject: str, index: int) -> str:
    return os.path.join(store.space[f"{kind}s"].path, path_name(name), path_name(subject), str(index))


def _forms(volume: Volume) -> list[str]:
    directory, name = os.path.split(volume.path)
    return [each.path for each in entries_of(directory) if re.fullmatch(rf"{name}(\.\d+(\.over)?\.ext4)?", each.name)]


def _attach(store: Store, volume: Volume, scratch: str, user: User) -> Mount:
    make_directories(store.space[f"{volume.kind}s"].path, 0o700)
    make_directories(os.path.dirname(volume.path), 0o700)
    form = _settle(store, volume, scratch)
    source = form
    if volume.limit is not None:
        _set_aside(store, volume, form)
        source = _mount(store, volume, form, f"{scratch}/{volume.kind}")
    if volume.kind == "state":
        source = f"{source}/{_STATE_FILE}"
        if not os.path.lexists(source):
            with replacing(source, 0o600) as file:
                file.write(volume.first_state)
    if user.uid not in (0, os.stat(source).st_uid):
        others = "-mindepth", "1", "-maxdepth", "1", "!", "-name", IN_STORAGE  # The image's volumes keep their owners.
        run_program(
            "find", source, *others, "-exec", "chown", "-Rh", f"{user.uid}:{user.gid}", "{}", "+", package="findutils"
        )
        os.chown(source, user.uid, user.gid)
    return Mount(DESTINATIONS[volume.kind], "bind", source, ("bind", "rw", "nosuid", "nodev"))


def _settle(store: Store, volume: Volume, scratch: str) -> str:
    """Bring the volume into the form for its quota, delete any other, and return that form's path."""
    directory = os.path.dirname(volume.path)
    draft, wanted = f"{volume.path}.draft", f"{volume.path}.{volume.limit}.ext4" if volume.limit else volume.path
    remove_tree(draft)
    forms = _forms(volume)
    if wanted not in forms:
        with _opened(store, volume, forms[0], f"{scratch}/old") if forms else nullcontext() as old:
            content = Content.of(old) if old else Content()
            if volume.limit and content.size > volume.limit:  # It keeps all, and is copied again once that fits.
                wanted = f"{volume.path}.{volume.limit}.over.ext4"
            if wanted not in forms:
                try:
                    _make(store, volume, draft, old, content, scratch)
                    os.rename(draft, wanted)
                finally:
                    remove_tree(draft)
                sync_directory(directory)
    for form in set(forms) - {wanted}:
        os.rename(form, draft)
        sync_directory(directory)
        remove_tree(draft)
    return wanted


def _make(store: Store, volume: Volume, path: str, old: str | None, content: Content, scratch: str) -> None:
    geometry = Geometry(volume.limit or 0, content)
    need = max(content.size, volume.reserved) + (geometry.overhead if volume.limit else 0)
    with store.reserve(f"{volume.kind}s", need), Writeback(os.path.dirname(path)) as partition:
        if volume.limit:
            geometry.format(path, need)
        else:
            os.mkdir(path, 0o755)
        with _opened(store, volume, path, f"{scratch}/new") as new, Writeback(new) as inside:
            if old:
                run_program("cp", "-a", f"{old}/.", new, package="coreutils")
            if volume.limit:
                _leave_free(os.path.dirname(new), max(0, volume.limit - (Content.of(new).size if old else 0)))
            inside.sync(files_in(new))
        partition.sync([path])


def _set_aside(store: Store, volume: Volume, image: str) -> None:
    """The reservation is real blocks of the image, so it outlasts this process."""
    status = os.stat(image)
    wanted = min(status.st_size, Geometry(volume.limit or 0, Content()).overhead + volume.reserved)
    if disk_bytes(status) < wanted:
        with (
            store.reserve(f"{volume.kind}s", wanted - disk_bytes(status)),
            opened(image, os.O_RDWR) as fd,
        ):
            os.posix_fallocate(fd, 0, wanted)


def _leave_free(root: str, size: int) -> None:
    """Take the rest with a ballast file, which the container does not see."""
    block = os.statvfs(root).f_frsize

    def excess() -> int:
        return (os.statvfs(root).f_bavail - -(-size // block)) * block

    with opened(f"{root}/ballast", os.O_WRONLY | os.O_CREAT) as fd:
        if excess() > 0:
            try:
                os.posix_fallocate(fd, 0, excess())
            except OSError as error:  # The file's own extents take blocks too.
                if error.errno != errno.ENOSPC:
                    raise
        if excess() < 0:
            os.ftruncate(fd, max(0, os.fstat(fd).st_size + excess()))


def _mount(store: Store, volume: Volume, image: str, point: str) -> str:
    os.makedirs(point, exist_ok=True)
    mounts.mount_file("ext4", image, point, _OPTIONS)
    if shelter := adopt_orphans(point, _STATE_FILE if volume.kind == "state" else None):
        store.progress.note(f"files that had lost their names are now in {DESTINATIONS[volume.kind]}/{shelter}")
    return f"{point}/data"


@contextmanager
def _opened(store: Store, volume: Volume, form: str, point: str) -> Iterator[str]:
    if os.path.isdir(form):
        yield form
        return
    content = _mount(store, volume, form, point)
    try:
        yield content
    finally:
        mounts.unmount(point, lazy=True)
