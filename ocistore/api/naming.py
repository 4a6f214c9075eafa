"""Items' names, as the API takes and gives them."""

import os
from contextlib import suppress

from ocistore.errors import NotFoundError, UsageError
from ocistore.spec.names import ItemName
from ocistore.store.health.marks import load_marks, save_marks
from ocistore.store.lookup import find_item
from ocistore.store.records import Item
from ocistore.store.store import Store


def find(store: Store, text: str) -> Item:
    """As `find_item`, and also by a local source's spelling, such as `oci:./debian:12`, if that gave the name."""
    try:
        return find_item(store.catalog, text)
    except NotFoundError:
        from ocistore.transfer.location import Location

        with suppress(NotFoundError, UsageError):
            location = Location.parse(text)
            is_source = bool(location.transport) or os.path.exists(location.path)
            if is_source and location.path:
                tag = location.reference
                is_whole = ":" in tag or "/" in tag or location.transport == "docker-archive"
                return find_item(store.catalog, tag if tag and is_whole else f"{location.stem}:{tag}".removesuffix(":"))
        raise


def tag(store: Store, item: Item, text: str) -> Item:
    """Give an item a further name. The two share all their files, and each has its own holds and age."""
    name = ItemName.parse(text)
    with store.using(item):
        (tagged,) = store.catalog.commit({name: item.record})
        if damage := load_marks(store.catalog).get(item.id):
            save_marks(store.catalog, {tagged.id: damage})
    store.tidy()
    return tagged
