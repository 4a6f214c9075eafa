"""Finding the installed item that an increment or a delta is built on."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from ocistore.errors import NotFoundError, StateError
from ocistore.spec.components import Lineage
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform
from ocistore.spec.versions import version_key
from ocistore.store.records import Image, Item, Record
from ocistore.store.store import Store


class Found(NamedTuple):
    item: Item
    image: Image


def find_base(
    store: Store,
    chosen: str | None,
    lineage: Lineage,
    name: ItemName,
    platform: Platform | None,
    usable: Callable[[Image], bool] = bool,
    alongside: Mapping[ItemName, Record] = MappingProxyType({}),
) -> Found:
    """The item that the user chose, else the one that the image names, else the highest lower version.

    `alongside` are the items that are being installed in the same transaction.
    """
    items = [Item(0, *pair, False, False, 0, 0, 0) for pair in alongside.items()]
    items += [item for item in store.catalog.items() if item.name not in alongside]

    def fits(item: Item, image: Image) -> bool:
        for_platform = not platform or not image.platform or image.platform == platform
        named = lineage.base_digest in (image.content_digest, image.manifest)
        return usable(image) and (named or (lineage.base_digest in (None, item.record.digest) and for_platform))

    if chosen:
        item = store.catalog.find(chosen)
        if found := _fitting([item], fits):
            return found
        wanted = lineage.describe_base() if lineage.base_digest else f"one for {platform}"
        raise StateError(f"{item.name} is the wrong base: this needs {wanted}")
    if lineage.base_digest or lineage.base_name:
        named = [item for item in items if str(item.name) == lineage.base_name]
        if found := _fitting([*named, *(items if lineage.base_digest else ())], fits):
            return found
        other = f"; the installed {named[0].name} has other content" if named else ""
        raise NotFoundError(f"the base is missing: this needs {lineage.describe_base()}{other}. Import that first")
    lower = [
        item
        for item in items
        if item.name.name == name.name and version_key(item.name.version) < version_key(name.version)
    ]
    lower.sort(key=lambda item: version_key(item.name.version), reverse=True)
    if found := _fitting(lower, fits):
        store.progress.note(f"applying the increment over {found.item.name}, the highest lower version")
        return found
    raise NotFoundError(
        f"the base is missing: import a version of {name.name} below {name.version}, or pass --base ITEM"
    )


def _fitting(items: list[Item], fits: Callable[[Item, Image], bool]) -> Found | None:
    return next((Found(item, image) for item in items for image in item.record.images if fits(item, image)), None)
