"""The parts of the node's own system that lie under a service, as far as the setting `hostBinds` allows.

Each is an overlay of its own, and not one of the node's whole root with the rest hidden. So it may be a mount or a
symlink on the node, and nothing that appears in the node's root later can show.
"""

import os
from typing import NamedTuple

from ocistore.errors import OcistoreError
from ocistore.runtime.instance import Instance
from ocistore.runtime.overlay import Layers, mount_overlay
from ocistore.runtime.paths import is_within
from ocistore.spec.node import NodeSettings
from ocistore.spec.resources import Mount


class HostBind(NamedTuple):
    """A file or a directory of the node, and its place in a container."""

    source: str
    destination: str
    is_directory: bool

    def mount(self, scratch: str, number: int) -> Mount:
        if self.is_directory:
            return Mount(self.destination, "bind", f"{scratch}/node/{number}/merged", ("bind", "nodev"))
        return Mount(self.destination, "bind", self.source, ("bind", "ro", "nosuid", "nodev"))


def host_binds(instance: Instance, node: NodeSettings) -> list[HostBind]:
    """A plain OCI image brings its own system, and so does an item that says so."""
    if not instance.image.item_config or not instance.item_config.over_node_rootfs:
        return []
    found: list[HostBind] = []
    for place, path in sorted((instance.real_path(path), path) for path in node.host_binds if os.path.exists(path)):
        in_image, source = instance.tree.find(os.fsencode(place)), os.path.realpath(path)
        is_directory = os.path.isdir(source)
        has_room = instance.has_room_for_directory(place) if is_directory else in_image is None
        if has_room and place != "/" and not any(is_within(place, each.destination) for each in found):
            found.append(HostBind(source, place, is_directory))
    return found


def merge_with_image(binds: list[HostBind], rootfs: str, scratch: str, *, read_only: bool) -> None:
    """Mount what `HostBind.mount` names. The image's rootfs is mounted, and no container has changed it yet."""
    for number, bind in enumerate(binds):
        if bind.is_directory:
            os.makedirs(point := bind.mount(scratch, number).source)
            layers = Layers([*filter(os.path.isdir, [rootfs + bind.destination]), bind.source])
            try:
                mount_overlay("ocistore-node", point, layers, None if read_only else os.path.dirname(point))
            except OSError as error:
                raise OcistoreError(f"the node's {bind.source} cannot lie under the image: {error.strerror}") from None
