"""Which items podman depends on. It tells nobody, so its own list of layers is read.

A container, running or not, is a layer there, and so is each layer that podman has pulled. One whose parent is not in
that list lies on an additional image store.
"""

import json
import os
from contextlib import suppress
from itertools import accumulate

from ocistore.store.catalog import Catalog
from ocistore.store.records import Item, Stack

_USUAL_ROOT = "/var/lib/containers/storage"


def is_shown(item: Item) -> bool:
    """Whether the mount's `podman/` has it."""
    return item.record.type == "service" and item.record.image.has_tree


def layer_ids(stack: Stack) -> list[str]:
    """podman's ids for the layers of a stack. They are like OCI's ChainIDs, but made in a way of their own."""
    from hashlib import sha256

    hexes = (layer.digest.hex for layer in stack)
    return list(accumulate(hexes, lambda below, top: sha256(f"{below}+{top}".encode()).hexdigest()))


def held_by_podman(catalog: Catalog, root: str) -> set[int]:
    """The ids of items that have the layers which podman lacks itself. `root` is its graphroot, or empty to find it."""
    borrowed = _borrowed_layers(root or _configured_root())
    items = filter(is_shown, catalog.everything() if borrowed else ())
    ids = {item: layer_ids(item.record.image.stack) for item in items}
    held = set()
    # Images that it uses whole come first. What is left are bases, for which the newest item that has one will do.
    for item in sorted(ids, key=lambda item: (borrowed.isdisjoint(ids[item][-1:]), item.removed, -item.id)):
        if not borrowed.isdisjoint(ids[item]):
            held.add(item.id)
            borrowed = borrowed.difference(ids[item])
    return held


def _borrowed_layers(root: str) -> set[str]:
    own, parents = set(), set()
    for name in ("layers.json", "volatile-layers.json") if root else ():
        with suppress(OSError, ValueError, TypeError, LookupError), open(f"{root}/overlay-layers/{name}", "rb") as file:
            for layer in json.load(file):
                own.add(layer["id"])
                parents.add(layer.get("parent"))
    return parents - own - {None, ""}


def _configured_root() -> str:
    """Empty unless podman's storage.conf names a `podman` directory, as it does to use ours."""
    paths = (
        os.environ.get("CONTAINERS_STORAGE_CONF"),
        "/etc/containers/storage.conf",
        "/usr/share/containers/storage.conf",
    )
    for path in filter(None, paths):
        with suppress(OSError, ValueError, AttributeError), open(path, "rb") as file:
            if b"/podman" not in (data := file.read()):
                break
            import tomllib

            return str(tomllib.loads(data.decode()).get("storage", {}).get("graphroot") or _USUAL_ROOT)
    return ""
