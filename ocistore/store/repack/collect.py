"""Deleting, and then repacking as far as there is room: for `gc`, and for the end of a container."""

from collections.abc import Iterator
from contextlib import contextmanager

from ocistore.errors import OcistoreError, system_errors
from ocistore.store.repack.batch import half_of_the_room, repacking_turn
from ocistore.store.repack.compaction import compact
from ocistore.store.repack.upgrade import pack_plain_objects
from ocistore.store.store import Deleted, Store


def collect_and_compact(store: Store) -> Deleted:
    items, freed = store.gc()
    before = store.usage()
    with _failure_noted(store), repacking_turn(store, wait=False) as is_ours:
        if is_ours:
            pack_plain_objects(store, half_of_the_room(store))
            compact(store, half_of_the_room(store))
    freed += max(0, before - store.usage())
    store.update_locator()
    return Deleted(items, freed)


def tidy_and_pack(store: Store) -> None:
    """As `Store.tidy`, and go on with an upgrade that had to wait for a container."""
    store.tidy()
    if store.is_upgrade_unfinished():
        with _failure_noted(store), repacking_turn(store, wait=False) as is_ours:
            if is_ours:
                pack_plain_objects(store, half_of_the_room(store))
                store.update_locator()


@contextmanager
def _failure_noted(store: Store) -> Iterator[None]:
    """What has been deleted stands, so the command does not fail."""
    try:
        with system_errors():
            yield
    except OcistoreError as error:
        store.progress.note(f"the packs will be compacted by the next gc ({error})")
