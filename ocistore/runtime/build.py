"""Filling a bundle's directory: its scratch directory, volumes, rootfs, network and config.json."""

import json
import os

from ocistore.errors import NoSpaceError
from ocistore.linux.files import replacing
from ocistore.runtime.config import Config
from ocistore.runtime.image_volumes import fill_volume, volume_mount, volume_paths
from ocistore.runtime.instance import Instance
from ocistore.runtime.launch import Launch
from ocistore.runtime.node_rootfs import merge_with_image
from ocistore.runtime.rootfs import Rootfs
from ocistore.runtime.scratch import begin_bundle
from ocistore.runtime.volumes import DESTINATIONS, Volume, attach
from ocistore.spec.resources import Mount
from ocistore.store.records import Bundle
from ocistore.store.store import Store
from ocistore.teardown.layout import CONFIG, ENGINE, ROOTFS, SCRATCH


def build(
    store: Store, instance: Instance, config: Config, launch: Launch, volumes: list[Volume], bundle: Bundle
) -> tuple[str, list[Mount]]:
    """Returns the engine that was used, and the container's mounts."""
    scratch, user = f"{bundle.directory}/{SCRATCH}", config.process.user
    begin_bundle(store, bundle, in_catalog=not launch.supervised)
    attached = [attach(store, volume, scratch, user, verify=launch.verify) for volume in volumes]
    storage = next((each.source for each in attached if each.destination == DESTINATIONS["storage"]), None)
    declared = volume_paths(instance, [*config.shared_paths, *(each.destination for each in attached)])
    own_volumes = [volume_mount(scratch, path) for path in declared if storage or launch.read_only]
    taken = [*declared, *config.shared_paths]
    temporary = [volume_mount(scratch, path) for path in config.temporary_paths if path not in taken]
    of_node = [bind.mount(scratch, number) for number, bind in enumerate(config.host_binds)]
    table = config.mounts(
        [*of_node, *_write_files(config.files, scratch, launch)], [*temporary, *own_volumes, *attached]
    )

    rootfs, directories = Rootfs(store, instance, bundle), [*declared, config.process.working_dir]
    if launch.read_only:
        rootfs.make_read_only(*_mount_points(table, unfilled=[*own_volumes, *temporary]))
        rootfs.add_directories(directories, user)
    engine, root = rootfs.mount(launch.engine), f"{bundle.directory}/{ROOTFS}"
    if not launch.read_only:
        rootfs.add_directories(directories, user)

    merge_with_image(config.host_binds, root, scratch, read_only=launch.read_only)
    for volume in own_volumes:
        _fill_kept(store, volume, root + volume.destination, storage)
    for volume in temporary:
        fill_volume(volume, root + instance.real_path(volume.destination), None)
        os.chmod(volume.source, 0o1777)

    network, notes = _connect(store, config, launch, scratch)
    notes |= {f"io.ocistore.{volume.kind}Reserved": str(volume.reserved) for volume in volumes} | {ENGINE: engine}
    with replacing(f"{bundle.directory}/{CONFIG}", 0o600) as file:  # Its variables may hold passwords.
        file.write(json.dumps(config.document(table, notes, network), indent=2).encode())
    return engine, table


def _mount_points(table: list[Mount], unfilled: list[Mount]) -> tuple[list[str], list[str]]:
    """The directories and the files that the mounts need. Those that are `unfilled` have no source yet."""
    binds = [each for each in table if each.type == "bind" and each not in unfilled]
    files = [each.destination for each in binds if os.path.exists(each.source) and not os.path.isdir(each.source)]
    return [each.destination for each in table if each.destination not in files], files


def _fill_kept(store: Store, volume: Mount, in_image: str, storage: str | None) -> None:
    """Fill one of the image's volumes, in the instance's storage if it fits there."""
    try:
        fill_volume(volume, in_image, storage)
    except NoSpaceError as error:
        fill_volume(volume, in_image, None)
        store.progress.note(f"{error}, so it is not kept between runs; give the item a higher storageLimit")


def _connect(store: Store, config: Config, launch: Launch, scratch: str) -> tuple[str, dict[str, str]]:
    """Join the store's network, if that is asked for. Returns the network for config.json, and its annotations."""
    if launch.network != "bridge":
        return launch.network, {}
    from ocistore.network.membership import join

    member = join(store, config.member(scratch))
    return member.namespace, {"io.ocistore.address": member.peer.address}


def _write_files(files: dict[str, bytes], scratch: str, launch: Launch) -> list[Mount]:
    os.mkdir(f"{scratch}/etc")
    options, found = ("bind", "nosuid", "nodev", "ro" if launch.read_only else "rw"), []
    for path, content in files.items():
        with open(scratch + path, "wb") as file:
            file.write(content)
            os.fchmod(file.fileno(), 0o644)
        found.append(Mount(path, "bind", scratch + path, options))
    return found
