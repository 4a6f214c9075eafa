"""Taking stock: all that planning an update needs to know of the store."""

import hashlib
from collections.abc import Mapping
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

from ocistore.aos import origins
from ocistore.aos.protocol.desired import DesiredItem, Package
from ocistore.aos.update.codec import load_state
from ocistore.aos.update.identity import is_the_item
from ocistore.aos.update.message import Message
from ocistore.crypto.trust import Trust
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.store.health.damage import known_damage
from ocistore.store.layout import Kind
from ocistore.store.partials import downloaded
from ocistore.store.records import Item, Record
from ocistore.store.store import Store


class Inventory(NamedTuple):
    """What the store has, as far as it concerns one desired status."""

    present: frozenset[ItemName]
    """The desired items that are installed, with the right content and none of it missing."""
    contents: frozenset[Digest]
    """The content digests of all undamaged images: the bases that a delta may have."""
    downloaded: Mapping[str, int]
    """The bytes that have come of each package, by its key."""
    damaged: frozenset[ItemName] = frozenset()
    """The desired items that are installed, but not whole."""
    adopted: Mapping[ItemName, tuple[str, ...]] = MappingProxyType({})
    """The origins to record for items that the first release has put in force, which have none."""


def take_inventory(
    store: Store, message: Message, installed: Mapping[ItemName, Item], *, only: ItemName | None = None
) -> Inventory:
    """With `only`, every other item is taken to be present."""
    content, items, known = store.content, message.desired.items, known_damage(store.catalog)
    is_complete = cache(content.is_complete)

    in_force, adopted = {item.name for item in load_state(store.catalog).reached}, {}

    def is_it(desired: DesiredItem, record: Record) -> bool:
        expected = origins_of(desired.package, message.trust) if desired.package else ()
        if record.origins is None and desired.digest is None:  # The first release's, which went by names alone.
            if desired.name not in in_force:
                return False
            adopted[desired.name] = expected
        return is_the_item(content, record, desired.type, desired.digest, expected)

    def is_whole(record: Record) -> bool:
        documents = *record.indexes, *record.image.documents
        return all(content.is_intact(Kind.BLOB, each.raw) for each in documents) and all(
            map(is_complete, record.image.stack)
        )

    present, damaged = set(), set()
    for desired in items:
        item = installed.get(desired.name)
        if only not in (None, desired.name):
            present.add(desired.name)
        elif item and item.id in known:
            damaged.add(desired.name)
        elif item and is_it(desired, item.record):
            (present if is_whole(item.record) else damaged).add(desired.name)

    packages = [*message.blobs.values(), *(package for item in items for package in item.packages)]
    bases = (item for item in installed.values() if item.id not in known)
    return Inventory(
        present=frozenset(present),
        contents=frozenset(image.content_digest for item in bases for image in item.record.images),
        downloaded={package.key: downloaded(store.settings, package.key) for package in packages},
        damaged=frozenset(damaged),
        adopted={name: found for name, found in adopted.items() if name in present},
    )


def origins_of(package: Package, trust: Trust) -> tuple[str, ...]:
    """A package that is encrypted again, or signed by a new key, keeps one of these. So it is not fetched again."""
    checksum, signature = origins.of_checksum(package.checksums[0]), package.signature
    if signature is None:
        return (checksum,)
    return checksum, origins.of_signed(trust.signed_digest(signature) or hashlib.sha256(signature.value).digest())
