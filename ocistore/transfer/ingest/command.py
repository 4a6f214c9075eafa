"""The `import` command, for an image or a delta."""

from ocistore.errors import UsageError
from ocistore.registry.access import Access
from ocistore.spec.names import ItemName
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.ingest.deltas import PendingDelta
from ocistore.transfer.ingest.image import PendingImage
from ocistore.transfer.ingest.install import install
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.source import Source


def import_local(store: Store, source: Source, item: str | None, options: ImportOptions) -> Item:
    """Install from a file or a directory."""
    _refuse_cert(options)
    if isinstance(source, DeltaSource):
        return install(store, [PendingDelta(store, source, _item_name(source, item), options)])[0]
    return install(store, [_pending_image(store, source, item, options)])[0]


def import_from_registry(
    store: Store, reference: str, item: str | None, options: ImportOptions, access: Access
) -> Item:
    from ocistore.registry.client import connect
    from ocistore.spec.reference import Reference
    from ocistore.transfer.downloads import Downloads
    from ocistore.transfer.ingest.pull import pull
    from ocistore.transfer.sources.registry import RegistrySource

    _refuse_cert(options)
    with (
        connect(Reference.parse(reference), store.settings.downloader, store.progress, access) as registry,
        Downloads(store) as downloads,
    ):
        source = RegistrySource(store, registry, downloads)
        return pull(store, source, _pending_image(store, source, item, options))


def _refuse_cert(options: ImportOptions) -> None:
    if options.cert:
        raise UsageError("--cert is for a deployment bundle; this is an image, which has no signature to check")


def _pending_image(store: Store, source: Source, item: str | None, options: ImportOptions) -> PendingImage:
    image = PendingImage(store, source, _item_name(source, item), options)
    if options.base and not image.increments:
        raise UsageError("--base is for an increment or a delta, and this image is neither")
    return image


def _item_name(source: Source, text: str | None) -> ItemName:
    """The user's name for the item, with what it leaves out taken from the source."""
    if text and (name := ItemName.parse(text)).name != text:
        return name
    own = source.name()
    if text:
        return ItemName.parse(text, own.version if own else "latest")
    if own is None:
        raise UsageError("the image has no name of its own; give it one: ocistore import SOURCE NAME:VERSION")
    return own
