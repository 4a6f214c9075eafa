"""The `import` command: open whatever the user names, and install it."""

from ocistore.store.items import Item
from ocistore.store.store import Store
from ocistore.transfer.deltas import DeltaSource, install_delta
from ocistore.transfer.install import ImportOptions, install, item_name
from ocistore.transfer.local import open_local
from ocistore.transfer.location import Location


def import_item(store: Store, location: Location, item: str | None, options: ImportOptions) -> Item:
    with open_local(store, location, options) as source:
        name = item_name(source, item)
        if isinstance(source, DeltaSource):
            return install_delta(store, source, name, options)
        return install(store, source, name, options)
