"""Moving some objects into one new pack. The sweep that follows deletes their old copies."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from ocistore.store.health.findings import record_damage_to
from ocistore.store.ingest import Ingest
from ocistore.store.layout import Kind
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

OBJECT_OVERHEAD = 200
"""The most that an object's name and place take in a pack's tables."""
PACK_OVERHEAD = 128 << 10
"""The most that a pack and its transaction take beyond that."""


def repacking_turn(store: Store, *, wait: bool) -> AbstractContextManager[bool]:
    """The right to repack, so that no two processes copy the same objects."""
    return named_lock(store.layout, "repacking", wait=wait)


def half_of_the_room(store: Store) -> int:
    """What repacking that nobody has asked for leaves free, so that imports and instances still find space."""
    return store.space["images"].headroom().bytes // 2


def room(store: Store, spare: int) -> int:
    """How large the objects of a new pack may be, if `spare` bytes are to stay free."""
    return store.space["images"].headroom().bytes - spare - PACK_OVERHEAD


def repack(store: Store, raws: Iterable[bytes], copied: Callable[[bytes], None] = lambda _raw: None) -> None:
    """Copy objects into one new pack, and then sweep.

    It evicts nothing. A damaged object stays where it is, and is recorded for its items.
    """
    damaged = set()
    with Ingest(store, repacking=True).transaction() as transaction:
        for raw in raws:
            if not transaction.repack(raw):
                damaged.add((Kind.OBJECT, raw))
            copied(raw)
        transaction.commit({})
    store.content.forget()
    found = record_damage_to(store, {ref for ref in damaged if not store.content.is_intact(*ref)})
    for name in dict.fromkeys(item.name for item, _ in found):
        store.progress.note(f"{name} is damaged; import or pull it again to repair it")
    store.collector.sweep()
