"""Which items podman depends on. It tells nobody, so its own lists of layers and of containers are read.

Each container, running or not, has a layer there, and so has each image that podman has pulled. One whose parent is
not in that list lies on an additional image store.
"""

import json
import os
from contextlib import suppress
from typing import Any

from ocistore.errors import OcistoreError
from ocistore.store.catalog import Catalog
from ocistore.store.content.podman_ids import is_shown, layer_ids
from ocistore.store.layout import Layout
from ocistore.store.records import Item

_USUAL_ROOTS = {"graphroot": "/var/lib/containers/storage", "runroot": "/run/containers/storage"}
_CONFIGURATIONS = "/etc/containers/storage.conf", "/usr/share/containers/storage.conf"


def held_by_podman(layout: Layout, catalog: Catalog, root: str) -> set[int]:
    """The ids of items that have the images and layers which podman lacks. `root` is its graphroot, if known."""
    roots = [root] if root else _configured_roots()
    try:
        layers = _listed(roots, "layers")
        borrowed = {each["parent"] for each in layers if each.get("parent")} - {each["id"] for each in layers}
        images = {each["image"] for each in _listed(roots, "containers")} if borrowed else set()
    except (OSError, ValueError, TypeError, LookupError, AttributeError):  # Then it may need any of them.
        return {item.id for item in catalog.everything() if is_shown(item)}

    items = sorted(
        filter(is_shown, catalog.everything() if borrowed else ()), key=lambda item: (item.removed, -item.id)
    )
    ids = {item: layer_ids(item.record.image.stack) for item in items}
    held = set[Item]()
    for item in items:
        if borrowed.intersection(ids[item][-1:]) and (image := _image_id(layout, item)) in images:
            held.add(item)
            images.remove(image)
    borrowed.difference_update(*map(ids.__getitem__, held))
    for item in items:  # What is left are bases, for which the newest item that has one will do.
        if borrowed.intersection(ids[item]):
            held.add(item)
            borrowed.difference_update(ids[item])
    return {item.id for item in held}


def _image_id(layout: Layout, item: Item) -> str:
    from ocistore.store.content.reader import ContentStore
    from ocistore.store.content.standard import standard_image

    with suppress(OcistoreError):
        return standard_image(ContentStore(layout), item.record.image).config.digest.hex
    return item.record.image.config.hex


def _listed(roots: list[str], what: str) -> list[Any]:
    found = list[Any]()
    for path in (f"{root}/overlay-{what}/{form}{what}.json" for root in roots for form in ("", "volatile-")):
        with suppress(FileNotFoundError, PermissionError), open(path, "rb") as file:
            found += json.loads(file.read() or b"[]") or ()
    return found


def _configured_roots() -> list[str]:
    """No roots, unless podman's storage.conf names a `podman` directory, as it does to use ours."""
    for path in filter(None, (os.environ.get("CONTAINERS_STORAGE_CONF"), *_CONFIGURATIONS)):
        with suppress(OSError, ValueError, AttributeError), open(path, "rb") as file:
            if b"/podman" not in (data := file.read()):
                break
            import tomllib

            storage = tomllib.loads(data.decode()).get("storage", {})
            return [str(storage.get(key) or usual) for key, usual in _USUAL_ROOTS.items()]
    return []
