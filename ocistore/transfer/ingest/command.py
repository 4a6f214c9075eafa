"""The `import` command, for an image or a delta."""

from ocistore.errors import NotFoundError, UsageError
from ocistore.registry.access import Access
from ocistore.spec.names import ItemName
from ocistore.spec.policy import Origin
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.ingest.deltas import PendingDelta
from ocistore.transfer.ingest.image import PendingImage
from ocistore.transfer.ingest.install import install
from ocistore.transfer.ingest.selection import WrongPlatformError
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.oci_layout import listing
from ocistore.transfer.sources.source import Source


def import_local(store: Store, source: Source, item: str | None, options: ImportOptions) -> list[Item]:
    """Install from a file or a directory, under each name that it gives."""
    _refuse_cert(options)
    if isinstance(source, DeltaSource):
        return install(store, [PendingDelta(store, source, _item_name(source, item), options)])
    further = source.further_images()
    if not further:
        return install(store, [_pending_image(store, source, item, options)])
    own = _item_name(source, None)
    if item is None:
        return install(store, _pending_images(store, [(own, source), *further], options))
    names = listing(map(str, (own, *(name for name, _ in further))))
    if any(image.root.digest != source.root.digest for _, image in further):
        raise UsageError(f"it holds several images: {names}. Name one after a colon, or leave ITEM out to install all")
    installed = install(store, [_pending_image(store, source, item, options)])
    store.progress.note(f"the source also calls it {names}; `ocistore tag` adds a name")
    return installed


def _pending_images(store: Store, images: list[tuple[ItemName, Source]], options: ImportOptions) -> list[PendingImage]:
    """An image for another platform is passed over, if there is any for this one."""
    pending: dict[ItemName, PendingImage] = {}
    passed_over: list[tuple[ItemName, NotFoundError]] = []
    for name, source in images:
        try:
            image = PendingImage(store, source, name, options)
        except WrongPlatformError as error:
            passed_over.append((name, error))
        else:
            if pending.setdefault(name, image).digest != image.digest:
                store.progress.note(f"the source has several images called {name}; the first is installed")
    if not pending:
        raise passed_over[0][1]
    for name, reason in passed_over:
        if name not in pending:
            store.progress.note(f"{name} is not installed: {reason}")
    return list(pending.values())


def import_from_registry(
    store: Store, reference: str, item: str | None, options: ImportOptions, access: Access
) -> Item:
    from ocistore.registry.registries import Registries
    from ocistore.spec.reference import Reference
    from ocistore.transfer.downloads import Downloads
    from ocistore.transfer.ingest.pull import pull
    from ocistore.transfer.sources.registry import RegistrySource

    _refuse_cert(options)
    parsed = Reference.parse(reference)
    options.gate.requirements(Origin("docker", reference=parsed))  # A registry that is rejected is not even asked.
    with Registries(store.settings.downloader, store.progress, access) as registries, Downloads(store) as downloads:
        source = RegistrySource(store, registries, parsed, downloads)
        return pull(store, source, _pending_image(store, source, item, options))


def _refuse_cert(options: ImportOptions) -> None:
    if options.cert:
        raise UsageError(
            "--cert is for a deployment bundle. An image has no signature to check with it; use --verify-key"
        )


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
