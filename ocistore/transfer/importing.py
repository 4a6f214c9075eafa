"""The `import` command: open whatever the user names, and install it."""

from ocistore.store.items import Item
from ocistore.store.store import Store
from ocistore.transfer.deltas import DeltaSource, install_delta
from ocistore.transfer.install import ImportOptions, Plan, item_name
from ocistore.transfer.local import open_local
from ocistore.transfer.location import Access, Location


def import_item(store: Store, location: Location, item: str | None, options: ImportOptions, access: Access) -> Item:
    if location.transport == "docker":
        return _from_registry(store, location.reference, item, options, access)
    with open_local(store, location, options) as source:
        name = item_name(source, item)
        if isinstance(source, DeltaSource):
            return install_delta(store, source, name, options)
        return Plan(store, source, name, options).install()


def _from_registry(store: Store, reference: str, item: str | None, options: ImportOptions, access: Access) -> Item:
    from ocistore.spec.reference import Reference
    from ocistore.transfer.downloads import Downloads
    from ocistore.transfer.pull import RegistrySource, pull
    from ocistore.transfer.registry import connect

    with connect(store, Reference.parse(reference), access) as registry, Downloads(store) as downloads:
        source = RegistrySource(store, registry, downloads)
        return pull(store, source, item_name(source, item), options)
