"""Items' names, as the API takes and gives them."""

import os
from contextlib import suppress

from ocistore.errors import NotFoundError, OcistoreError, UsageError
from ocistore.spec.names import ItemName
from ocistore.store.health.damage import known_damage, record_damage
from ocistore.store.lookup import find_item
from ocistore.store.records import Item
from ocistore.store.store import Store


def find(store: Store, text: str) -> Item:
    """As `find_item`, and also by a local source's spelling, such as `oci:./debian:12`, if that gave the name."""
    try:
        return find_item(store.catalog, text)
    except NotFoundError:
        with suppress(NotFoundError, UsageError):
            if name := _name_from_source(store, text):
                return find_item(store.catalog, name)
        raise


def _name_from_source(store: Store, text: str) -> str:
    """The source says what it is called. If it has gone, its spelling may still do."""
    from ocistore.transfer.ingest.gate import ALREADY_ADMITTED
    from ocistore.transfer.location import Location
    from ocistore.transfer.options import ImportOptions
    from ocistore.transfer.sources.local import open_local
    from ocistore.transfer.sources.source import Source

    location = Location.parse(text)
    if os.path.isfile(location.path) or os.path.isdir(location.path):
        with suppress(OcistoreError, OSError), open_local(store, location, ImportOptions(ALREADY_ADMITTED)) as source:
            return str(source.name() or "") if isinstance(source, Source) else ""
    if not location.transport or not location.path:
        return ""
    tag = location.reference
    is_whole = ":" in tag or "/" in tag or location.transport == "docker-archive"
    return tag if tag and is_whole else f"{location.stem}:{tag}".removesuffix(":")


def tag(store: Store, item: Item, text: str) -> Item:
    """Give an item a further name. The two share all their files, and each has its own holds and age."""
    if "@" in text:
        raise UsageError("a tag is NAME[:VERSION], with no digest")
    as_written = ItemName.parse(text)
    name = as_written if store.catalog.by_name(as_written) else ItemName.from_reference(text)
    with store.using(item):
        (tagged,) = store.catalog.commit({name: item.record})
        if damage := known_damage(store.catalog).get(item.id):
            record_damage(store.catalog, {tagged.id: damage})
    store.tidy()
    return tagged
