"""Making a directory a runtime bundle, and undoing that."""

import os
from typing import NamedTuple

from ocistore.errors import NotFoundError, OcistoreError, StateError, UsageError, quoted
from ocistore.linux import mounts
from ocistore.node.runtimes import choose_runtime
from ocistore.runtime.build import build
from ocistore.runtime.config import Config
from ocistore.runtime.instance import Instance
from ocistore.runtime.launch import Launch
from ocistore.runtime.process import Process
from ocistore.runtime.volumes import Volume, are_unused, instance_lock, volumes_of
from ocistore.spec.node import Runtime
from ocistore.spec.oci import ImageConfig
from ocistore.spec.resources import Mount
from ocistore.store.data_layers import new_mount_source
from ocistore.store.gc.bundles import are_mounts_visible, live_bundles
from ocistore.store.health.verify import require_intact
from ocistore.store.records import Bundle, Item
from ocistore.store.store import Store
from ocistore.teardown.bundle import bundle_lock, is_bundle, recorded, take_down
from ocistore.teardown.layout import MADE, READY, ROOTFS
from ocistore.teardown.reaper import reap
from ocistore.teardown.running import running_sources


class Prepared(NamedTuple):
    """A bundle that is ready, with what is needed to run it."""

    bundle: Bundle
    engine: str
    runtime: Runtime | None
    volumes: list[Volume]
    config: ImageConfig
    process: Process
    mounts: list[Mount]


def prepare(store: Store, item: Item, directory: str, launch: Launch, *, to_run: bool = False) -> Prepared:
    """Make a bundle of `directory`, which must be free of symlinks. With `to_run` it needs a runtime and a command."""
    require_root()
    if not item.record.image.has_tree:
        raise UsageError(f"{item.name} is a raw partition image, which cannot be a container's rootfs")
    launch = launch._replace(verify=launch.verify or store.settings.verify_on_prepare)
    reap(store)
    with store.using(item), bundle_lock(store, directory):
        require_intact(store, item, hashing=launch.verify)
        instance = Instance(store, item, launch.subject, launch.instance)
        wanted = (launch.runtime,) if launch.runtime else instance.item_config.runtimes
        runtime = choose_runtime(store.settings.node, wanted)
        if runtime is None and (to_run or launch.runtime):
            names = ", ".join(map(quoted, wanted)) or "runc or crun"
            raise NotFoundError(f"no runtime: this node lacks {names}. Install it, or describe it in the settings")
        config, volumes = Config(instance, store.settings.node, launch, runtime), volumes_of(store, instance)
        if to_run and not config.process.arguments:
            raise UsageError(f"{item.name} has no command of its own; give one after --")

        source = new_mount_source(store.content, instance.tree)
        bundle = Bundle(directory, item.id, source, instance.instance_id)
        with instance_lock(store, bundle.instance if volumes else bundle.source):
            _refuse_second(store, bundle, volumes)
            is_new = not os.path.exists(directory)
            _clear(store, directory)
            try:
                engine, table = build(store, instance, config, launch, volumes, bundle)
                for mark in (*([MADE] if is_new else ()), READY):
                    os.mkdir(f"{directory}/{mark}")
            except BaseException:
                take_down(store, directory, is_ours=is_new)
                raise
    for warning in dict.fromkeys(config.warnings):
        store.progress.note(warning)
    if not config.process.arguments:
        store.progress.note(f"{item.name} has no command of its own, so process.args is empty")
    return Prepared(bundle, engine, runtime, volumes, instance.config, config.process, table)


def release(store: Store, directory: str) -> None:
    from ocistore.store.repack.collect import tidy_and_pack  # Late, so that no container's start waits for it.

    require_root()
    with bundle_lock(store, directory):
        if not is_bundle(store, directory):
            raise NotFoundError(f"{directory} is not a bundle that `ocistore prepare` made")
        bundle = recorded(store, directory)
        if bundle and not are_mounts_visible(bundle):
            raise StateError(
                f"{directory} was prepared in a pid namespace that we cannot see; release it there, or on the host"
            )
        if bundle and bundle.source in running_sources():
            raise StateError(f"a container is running from {directory}; stop it first")
        points = [entry.point for entry in mounts.mount_table() if bundle and entry.source == bundle.source]
        if points and f"{directory}/{ROOTFS}" not in points:
            raise StateError(f"its rootfs is now mounted on {points[0]}; release the directory that has it")
        take_down(store, directory)
    tidy_and_pack(store)


def require_root() -> None:
    if os.geteuid():
        raise OcistoreError("a runtime bundle is made of mounts, and so needs root; use sudo")


def _refuse_second(store: Store, bundle: Bundle, volumes: list[Volume]) -> None:
    for other in live_bundles(store.bundles.all()):
        shares_volumes = bool(volumes) and other.instance == bundle.instance
        if shares_volumes and not are_mounts_visible(other) and are_unused(volumes):  # That shows that it has ended.
            store.bundles.drop(other)
        elif other.directory == bundle.directory and are_mounts_visible(other):
            raise StateError(f"{bundle.directory} is prepared already; `ocistore release` it first")
        elif shares_volumes:
            remedy = "release that, or choose another --instance"
            raise StateError(f"this instance's storage and state are in use by {other.directory}; {remedy}")
        elif other.directory == bundle.directory:
            _displace(store, other)


def _displace(store: Store, other: Bundle) -> None:
    """Take a directory's name from a bundle in another pid namespace, which may have ended. It keeps its hold."""
    if mounts.mount_at(f"{other.directory}/{ROOTFS}"):
        raise StateError(f"{other.directory} is prepared already, in a pid namespace that we cannot see into")
    store.bundles.drop(other)
    store.bundles.add(other._replace(directory=f"{other.directory} ({other.source})"))


def _clear(store: Store, directory: str) -> None:
    """Leave an empty directory that only root can enter: the rootfs has the image's setuid programs."""
    if is_bundle(store, directory):  # Its mount has gone.
        take_down(store, directory)
    os.makedirs(directory, exist_ok=True)
    if os.listdir(directory):
        raise StateError(f"{directory} is not empty; name a new directory")
    os.chown(directory, 0, -1)
    os.chmod(directory, 0o700)
