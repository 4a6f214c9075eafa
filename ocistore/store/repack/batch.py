"""Moving some objects into one new pack. The sweep that follows deletes their old copies."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from ocistore.store.health.verify import mark_users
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


def repack(store: Store, raws: Iterable[bytes], copied: Callable[[bytes], object] = len) -> None:
    """It evicts nothing. A damaged object stays where it is, and its items are marked."""
    damaged = set()
    with Ingest(store, repacking=True).transaction() as transaction:
        for raw in raws:
            if not transaction.repack(raw):
                damaged.add((Kind.OBJECT, raw))
            copied(raw)
        transaction.commit({})
    store.content.forget()
    mark_users(store, {ref for ref in damaged if not store.content.is_intact(*ref)})
    store.collector.sweep()
