"""The `import` command: open whatever the user names, and install it."""

from collections.abc import Callable
from contextlib import ExitStack

from ocistore.errors import UsageError
from ocistore.registry.access import Access
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.ingest.deltas import install_delta
from ocistore.transfer.ingest.image import Plan, item_name
from ocistore.transfer.location import Location
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.files import Files
from ocistore.transfer.sources.local import open_local
from ocistore.transfer.sources.source import Source


def import_items(
    store: Store,
    location: Location,
    item: str | None,
    options: ImportOptions,
    access: Access,
    import_bundle: Callable[[Files], list[Item]],
) -> list[Item]:
    with ExitStack() as stack:
        source = None if location.transport == "docker" else stack.enter_context(open_local(store, location, options))
        if source is not None and not isinstance(source, Source):
            if item:
                raise UsageError("a deployment bundle names its own items")
            return import_bundle(source)
        if options.cert:
            raise UsageError("--cert is for a deployment bundle; this is an image, which has no signature to check")
        if source is None:
            return [_from_registry(store, location.reference, item, options, access)]
        if isinstance(source, DeltaSource):
            return [install_delta(store, source, item_name(source, item), options)]
        return [Plan(store, source, item_name(source, item), options).install()]


def _from_registry(store: Store, reference: str, item: str | None, options: ImportOptions, access: Access) -> Item:
    from ocistore.registry.client import connect
    from ocistore.spec.reference import Reference
    from ocistore.transfer.downloads import Downloads
    from ocistore.transfer.ingest.pull import pull
    from ocistore.transfer.sources.registry import RegistrySource

    with (
        connect(Reference.parse(reference), store.settings.downloader, store.progress, access) as registry,
        Downloads(store) as downloads,
    ):
        source = RegistrySource(store, registry, downloads)
        return pull(store, source, item_name(source, item), options)
