"""Tracing damaged files to the items that have them, and to their paths in those."""

from collections.abc import Collection, Iterator
from functools import cache, partial

from ocistore.errors import IntegrityError
from ocistore.store.content.reader import ContentStore
from ocistore.store.health.damage import RECORD_IS_LOST, Damage, damage_to, known_damage, record_damage
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import LOST_RECORD, Item, Layer
from ocistore.store.store import Store

Findings = list[tuple[Item, Damage]]


def findings_in(store: Store, items: list[Item], damaged: Collection[Ref]) -> Findings:
    """Each place in these items that has one of the damaged files."""
    found, in_layer = Findings(), cache(partial(_in_layer, store.content, damaged))
    for item in still_stored(store, items if damaged else []):
        if item.record == LOST_RECORD:
            found.append((item, RECORD_IS_LOST))
            continue
        found += [(item, damage_to(ref)) for ref in dict.fromkeys(item.record.refs()) if ref in damaged]
        found += [(item, damage) for layer in item.record.layers for damage in in_layer(layer)]
    return found


def record_damage_to(store: Store, damaged: Collection[Ref]) -> Findings:
    """Record every item that has one of these files as damaged."""
    found = findings_in(store, store.catalog.items(), damaged) if damaged else []
    if found:
        record_damage(store.catalog, first_of_each(found) | known_damage(store.catalog))
    return found


def first_of_each(found: Findings) -> dict[int, Damage]:
    return {item.id: damage for item, damage in reversed(found)}


def still_stored(store: Store, items: list[Item]) -> Iterator[Item]:
    """Each item, leased until the next is asked for. One that has been removed meanwhile is not damaged."""
    for item in items:
        with store.leases() as leases:
            leases.lease(item.id)
            if store.catalog.by_id(item.id):
                yield item


def _in_layer(content: ContentStore, damaged: Collection[Ref], layer: Layer) -> list[Damage]:
    if layer.ref[0] is not Kind.LAYER or layer.ref in damaged:
        return []
    try:
        index = content.layer(layer.digest)
    except IntegrityError:
        return [damage_to(layer.ref)]
    objects = {raw for raw in index.objects() if (Kind.OBJECT, raw) in damaged}
    return [
        Damage((Kind.OBJECT, entry.content), b"/" + entry.path, "its content is missing or damaged")
        for entry in (index.entries() if objects else ())
        if isinstance(entry.content, bytes) and entry.content in objects
    ]
