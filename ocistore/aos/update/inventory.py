"""Taking stock: all that planning an update needs to know of the store."""

import hashlib
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from ocistore.aos import origins
from ocistore.aos.protocol.desired import DesiredItem, Package
from ocistore.aos.update.identity import is_the_item
from ocistore.aos.update.message import Message
from ocistore.crypto.trust import Trust
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.store.layout import Kind
from ocistore.store.partials import downloaded
from ocistore.store.records import Item
from ocistore.store.store import Store


class Inventory(NamedTuple):
    """What the store has, as far as it concerns one desired status."""

    present: frozenset[ItemName]
    """The desired items that are installed, with the right content and none of it missing."""
    contents: frozenset[Digest]
    """The content digests of all installed images: the bases that a delta may have."""
    downloaded: Mapping[str, int]
    """The bytes that have come of each package, by its key."""


def take_inventory(store: Store, message: Message, installed: Mapping[ItemName, Item]) -> Inventory:
    content, items = store.content, message.desired.items
    is_complete = cache(content.is_complete)

    def is_present(desired: DesiredItem) -> bool:
        item = installed.get(desired.name)
        if item is None:
            return False
        record, expected = item.record, origins_of(desired.package, message.trust) if desired.package else ()
        return (
            is_the_item(content, record, desired.type, desired.digest, expected)
            and all(content.is_intact(Kind.BLOB, each.raw) for each in (*record.indexes, *record.image.documents))
            and all(map(is_complete, record.image.stack))
        )

    packages = [*message.blobs.values(), *(package for item in items for package in item.packages)]
    return Inventory(
        present=frozenset(item.name for item in items if is_present(item)),
        contents=frozenset(image.content_digest for item in installed.values() for image in item.record.images),
        downloaded={package.key: downloaded(store.settings, package.key) for package in packages},
    )


def origins_of(package: Package, trust: Trust) -> tuple[str, ...]:
    """A package that is encrypted again, or signed by a new key, keeps one of these. So it is not fetched again."""
    checksum, signature = origins.of_checksum(package.checksums[0]), package.signature
    if signature is None:
        return (checksum,)
    return checksum, origins.of_signed(trust.signed_digest(signature) or hashlib.sha256(signature.value).digest())
