"""Telling what `import` has been given: an image in a registry, one on this machine, or a deployment bundle."""

from ocistore.errors import UsageError
from ocistore.registry.access import Access
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.ingest.command import import_from_registry, import_local
from ocistore.transfer.location import Location
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.local import open_local
from ocistore.transfer.sources.source import Source


def import_items(
    store: Store, location: Location, item: str | None, options: ImportOptions, access: Access
) -> list[Item]:
    if location.transport == "docker":
        return [import_from_registry(store, location.reference, item, options, access)]
    with open_local(store, location, options) as source:
        if isinstance(source, Source):
            return import_local(store, source, item, options)
        if item:
            raise UsageError("a deployment bundle names its own items")
        from ocistore.aos.deployment.importer import import_bundle

        installed = import_bundle(store, source, options)
    if not options.cert:
        store.progress.note("the bundle is unverified; --cert checks its signature")
    return installed
