"""Finding the item that a user means. Whatever spelling brought an item finds it again."""

from contextlib import suppress

from ocistore.errors import NotFoundError, UsageError, quoted
from ocistore.spec.names import ItemName
from ocistore.store.catalog import Catalog
from ocistore.store.records import Item


def find_item(catalog: Catalog, text: str) -> Item:
    """By `NAME:VERSION`; by a `NAME` that has one version, or a `latest`; or by any form of an image's reference."""
    found = []
    if text.isprintable():
        found = catalog.written_as(text) or _by_default(catalog.versions(text)) or _by_reference(catalog, text)
    if len(found) > 1:
        raise UsageError(f"{quoted(text)} could be {', '.join(str(item.name) for item in found)}; name one")
    if not found:
        raise NotFoundError(f"there is no item {quoted(text)} in {catalog.root}; `ocistore ls` lists them")
    return found[0]


def _by_default(versions: list[Item]) -> list[Item]:
    return [item for item in versions if item.name.version == "latest"] or versions


def _by_reference(catalog: Catalog, text: str) -> list[Item]:
    reference, _, digest = text.removeprefix("docker://").partition("@")
    try:
        wanted = ItemName.parse(reference)
    except UsageError:
        return []
    has_version, repository = wanted.name != reference, _repository(wanted.name)
    named = [item for item in catalog.items() if _repository(item.name.name) == repository]
    if not digest:
        return [item for item in named if item.name.version == wanted.version] if has_version else _by_default(named)
    same = [item for item in named or catalog.items() if digest in _digests(item)]  # It may have been renamed.
    brought = wanted.version if has_version else digest.replace(":", "-")[:19]
    return [item for item in same if item.name.version == brought][:1] or same


def _repository(name: str) -> str:
    """In its full form. podman writes `localhost/` before a name that has no registry."""
    from ocistore.spec.reference import Reference

    with suppress(UsageError):
        return str(Reference.parse(name.removeprefix("localhost/")))
    return name


def _digests(item: Item) -> tuple[str, ...]:
    return item.record.digest, *(image.manifest for image in item.record.images)
