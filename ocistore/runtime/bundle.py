"""Making a directory a runtime bundle, and undoing that."""

import json
import os
from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import NotFoundError, OcistoreError, StateError, UsageError, quoted
from ocistore.linux import mounts
from ocistore.linux.files import replacing
from ocistore.runtime.config import Config, Launch
from ocistore.runtime.host import choose_runtime
from ocistore.runtime.instance import Instance
from ocistore.runtime.rootfs import Rootfs
from ocistore.runtime.volumes import Volume, attach, volumes_of
from ocistore.spec.fields import read_document
from ocistore.spec.node import Runtime
from ocistore.store.gc.bundles import is_in_sight, live_bundles, new_mount_source
from ocistore.store.health.verify import require_intact
from ocistore.store.locks import named_lock
from ocistore.store.records import Bundle, Item
from ocistore.store.store import Store

_CONFIG, _ROOTFS, _SCRATCH = "config.json", "rootfs", ".ocistore"
_MADE = "made"
"""A mark in the scratch directory: the bundle's directory was made by us, and so is ours to delete."""
_ENGINE = "io.ocistore.engine"


class Prepared(NamedTuple):
    """A bundle that is ready, with what is needed to run it."""

    bundle: Bundle
    engine: str
    runtime: Runtime | None
    volumes: list[Volume]
    stop_signal: str


def prepare(store: Store, item: Item, directory: str, launch: Launch, *, to_run: bool = False) -> Prepared:
    """Make a bundle of `directory`, which must be free of symlinks. With `to_run` it needs a runtime and a command."""
    require_root()
    if not item.record.image.has_tree:
        raise UsageError(f"{item.name} is a raw partition image, which cannot be a container's rootfs")
    with store.using(item), named_lock(store.layout, f"bundle {directory}"):
        require_intact(store, item, hashing=launch.verify or store.settings.verify_on_prepare)
        instance = Instance(store, item, launch.subject, launch.instance)
        wanted = (launch.runtime,) if launch.runtime else instance.item_config.runtimes
        runtime = choose_runtime(store.settings.node, wanted)
        if runtime is None and (to_run or launch.runtime):
            names = ", ".join(map(quoted, wanted)) or "runc or crun"
            raise NotFoundError(f"no runtime: this node lacks {names}. Install it, or describe it in the settings")
        config, volumes = Config(instance, store.settings.node, launch, runtime), volumes_of(store, instance)
        if to_run and not config.arguments:
            raise UsageError(f"{item.name} has no command of its own; give one after --")

        bundle = Bundle(directory, item.id, new_mount_source(), instance.instance_id)
        with named_lock(store.layout, f"instance {bundle.instance if volumes else bundle.source}"):
            _refuse_second(store, bundle, has_volumes=bool(volumes))
            is_new = not os.path.exists(directory)
            _clear(store, directory)
            try:
                engine = _build(store, instance, config, launch, volumes, bundle)
                if is_new:
                    os.mkdir(f"{directory}/{_SCRATCH}/{_MADE}")
            except BaseException:
                _take_down(store, directory, is_ours=is_new)
                raise
    if not config.arguments:
        store.progress.note(f"{item.name} has no command of its own, so process.args is empty")
    return Prepared(bundle, engine, runtime, volumes, instance.config.stop_signal)


def release(store: Store, directory: str) -> None:
    require_root()
    with named_lock(store.layout, f"bundle {directory}"):
        if not _is_bundle(store, directory):
            raise NotFoundError(f"{directory} is not a bundle that `ocistore prepare` made")
        bundle = _recorded(store, directory)
        if bundle and not is_in_sight(bundle):
            raise StateError(
                f"{directory} was prepared in a pid namespace that we cannot see into; release it from there"
            )
        if bundle and bundle.source in running_sources():
            raise StateError(f"a container is running from {directory}; stop it first")
        points = [entry.point for entry in mounts.mount_table() if bundle and entry.source == bundle.source]
        if points and f"{directory}/{_ROOTFS}" not in points:
            raise StateError(f"its rootfs is now mounted on {points[0]}; release the directory that has it")
        _take_down(store, directory)
    store.tidy()


def running_versions(store: Store) -> dict[str, list[str]]:
    """For each instance's id, the versions of its item from which a container runs."""
    bundles, found = store.catalog.bundles(), dict[str, list[str]]()
    sources = running_sources() if bundles else set()
    for bundle in bundles:
        if bundle.source in sources and (item := store.catalog.by_id(bundle.item_id)):
            found.setdefault(bundle.instance, []).append(item.name.version)
    return found


def running_sources() -> set[str]:
    """The sources of the mounts that are some process's root, as a running container's rootfs is."""
    return {entry.source for entry in mounts.all_mounts() if entry.point == "/"}


def require_root() -> None:
    if os.geteuid():
        raise OcistoreError("a runtime bundle is made of mounts, and so needs root; use sudo")


def _build(
    store: Store, instance: Instance, config: Config, launch: Launch, volumes: list[Volume], bundle: Bundle
) -> str:
    """Mount the volumes and the rootfs, and write config.json. Returns the engine that was used."""
    point, scratch = f"{bundle.directory}/{_ROOTFS}", f"{bundle.directory}/{_SCRATCH}"
    store.catalog.add_bundle(bundle)  # First, so that no crash can leave a mount that holds nothing.
    os.mkdir(scratch)
    os.mkdir(point)
    try:
        mounts.mount("tmpfs", "tmpfs", scratch, 0, "mode=700")
    except PermissionError:
        raise OcistoreError("you may not mount here; this needs CAP_SYS_ADMIN, which a container may lack") from None
    table = config.mounts([attach(store, volume, scratch, config.user) for volume in volumes])

    rootfs = Rootfs(store, instance, point, scratch, bundle.source)
    if launch.read_only:
        files = [mount.destination for mount in table if mount.type == "bind" and not os.path.isdir(mount.source)]
        directories = [mount.destination for mount in table if mount.destination not in files]
        rootfs.make_read_only([*directories, config.working_dir], files)
    engine = rootfs.mount(launch.engine)

    notes = {f"io.ocistore.{volume.kind}Reserved": str(volume.reserved) for volume in volumes}
    with replacing(f"{bundle.directory}/{_CONFIG}") as file:
        file.write(json.dumps(config.document(table, notes | {_ENGINE: engine}), indent=2).encode())
    return engine


def _refuse_second(store: Store, bundle: Bundle, *, has_volumes: bool) -> None:
    for other in live_bundles(store.catalog.bundles()):
        if other.directory == bundle.directory:
            raise StateError(f"{bundle.directory} is prepared already; `ocistore release` it first")
        if has_volumes and other.instance == bundle.instance:
            remedy = "release that, or choose another --instance"
            raise StateError(f"this instance's storage and state are in use by {other.directory}; {remedy}")


def _clear(store: Store, directory: str) -> None:
    """Leave an empty directory that only root can enter: the rootfs has the image's setuid programs."""
    if _is_bundle(store, directory):  # Its mount has gone.
        _take_down(store, directory)
    os.makedirs(directory, exist_ok=True)
    if os.listdir(directory):
        raise StateError(f"{directory} is not empty; name a new directory")
    os.chown(directory, 0, -1)
    os.chmod(directory, 0o700)


def _take_down(store: Store, directory: str, *, is_ours: bool = False) -> None:
    """Unmount a bundle, end its hold, and delete what we made of it and nothing else."""
    from ocistore.mount.control import await_daemon, our_mount

    bundle, daemon = _recorded(store, directory), our_mount(f"{directory}/{_SCRATCH}/store")
    is_ours |= os.path.exists(f"{directory}/{_SCRATCH}/{_MADE}")
    for name in (_ROOTFS, _SCRATCH):
        if mounts.mount_at(f"{directory}/{name}"):
            mounts.unmount(f"{directory}/{name}", lazy=True)
    if bundle:
        store.catalog.drop_bundle(bundle)
    if _has_our_config(directory):
        os.unlink(f"{directory}/{_CONFIG}")
    for path in (f"{directory}/{_ROOTFS}", f"{directory}/{_SCRATCH}", *([directory] if is_ours else ())):
        with suppress(OSError):
            os.rmdir(path)
    if daemon and not store.catalog.bundles():  # Otherwise it may be serving one of those.
        await_daemon(daemon)


def _recorded(store: Store, directory: str) -> Bundle | None:
    """The catalog's row for a directory. It is found by its mount if it has one, since it may have been moved."""
    entry, bundles = mounts.mount_at(f"{directory}/{_ROOTFS}"), store.catalog.bundles()
    return next(
        (each for each in bundles if (each.source == entry.source if entry else each.directory == directory)), None
    )


def _is_bundle(store: Store, directory: str) -> bool:
    """Whether it is our bundle: recorded, or lapsed. One that is mounted and not recorded is another store's."""
    return bool(_recorded(store, directory)) or (
        os.path.isdir(f"{directory}/{_SCRATCH}")
        and _has_our_config(directory)
        and not mounts.mount_at(f"{directory}/{_ROOTFS}")
    )


def _has_our_config(directory: str) -> bool:
    try:
        return _ENGINE.encode() in read_document(f"{directory}/{_CONFIG}", "it")
    except OcistoreError:
        return False
