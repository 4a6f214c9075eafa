"""The `export` command: write an item to whatever the user names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ocistore.errors import UsageError, quoted
from ocistore.registry.access import Access
from ocistore.spec.digest import Digest
from ocistore.spec.reference import Reference, tag_like
from ocistore.store.records import Image, Item
from ocistore.store.store import Store
from ocistore.transfer.export.flatten import write_tree
from ocistore.transfer.export.image import ExportedImage
from ocistore.transfer.export.oci_layout import write_archive, write_directory
from ocistore.transfer.export.output import output_file, size_of
from ocistore.transfer.location import Location


class Exported(NamedTuple):
    """Where an export went, with its size and digest where it has them."""

    destination: str
    size: int | None
    digest: Digest | None = None


class PushOptions(NamedTuple):
    """The flags of `export` that are for a registry."""

    access: Access
    bases: Sequence[Item] = ()
    """The items that deltas are made from."""
    sign_key: str | None = None


def export_item(
    store: Store, item: Item, images: tuple[Image, ...], location: Location, options: PushOptions
) -> Exported:
    transport, path, tag = location.transport, location.path, tag_like(item.name.version)
    if transport in ("", "dir"):
        forms = "oci:DIR, oci-archive:FILE, docker-archive:FILE, docker://REF, tar:FILE or squashfs:FILE"
        raise UsageError(f"the destination must be {forms}")
    if options.sign_key is not None and transport != "docker":
        raise UsageError("--sign-key is for a registry; `cosign save` writes a signed image from there to a layout")
    if options.bases and transport != "docker":
        raise UsageError("--delta-from is for a registry; `ocistore delta` writes one to a file")
    with store.using(item, *options.bases):
        if transport == "docker":
            return _to_registry(store, item, images, _tagged(location.reference, tag), options)
        if transport in ("tar", "squashfs"):
            with output_file(path, seekable=transport == "squashfs") as file:
                write_tree(store, images[0], file, as_squashfs=transport == "squashfs")
            return Exported(path, size_of(path))
        name: str | Reference = location.reference or tag
        if transport == "docker-archive":
            name = _tagged(location.reference or _repository(item.name.name), tag)
        if name.digest if isinstance(name, Reference) else not re.fullmatch(r"\w[\w.:@+/-]*", name, re.ASCII):
            raise UsageError(f"{quoted(location.reference)} cannot be an image's tag")
        with ExportedImage(store, item, images) as exported:
            if transport == "oci":
                write_directory(exported, path, str(name), store.progress)
                return _done(store, exported, f"{path}:{name}", exported.size)
            with output_file(path) as file:
                write_archive(exported, file, name, store.progress)
            return _done(store, exported, path, size_of(path))


def _done(store: Store, exported: ExportedImage, destination: str, size: int | None) -> Exported:
    for note in exported.notes:
        store.progress.note(note)
    return Exported(destination, size, exported.root.digest)


def _to_registry(
    store: Store, item: Item, images: tuple[Image, ...], reference: Reference, options: PushOptions
) -> Exported:
    from ocistore.crypto.cosign import SigningKey
    from ocistore.registry.registries import Registries
    from ocistore.transfer.export.push import push

    key = None if options.sign_key is None else SigningKey(options.sign_key)
    with Registries(store.settings.downloader, store.progress, options.access) as registries:
        registry = registries.for_push(reference)
        with ExportedImage(store, item, images) as exported:
            push(store, registry, item, exported, options.bases, key)
            return _done(store, exported, f"docker://{reference}", exported.size)


def _tagged(text: str, tag: str) -> Reference:
    reference = Reference.parse(text)
    return reference if reference.tag or reference.digest else reference._replace(tag=tag)


def _repository(name: str) -> str:
    """The item's name, as far as Docker allows it."""
    try:
        Reference.parse(name)
    except UsageError:
        return "-".join(re.findall(r"[a-z0-9]+", name.lower())) or "image"
    return name
