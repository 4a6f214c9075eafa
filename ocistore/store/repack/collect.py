"""All that `gc` does to the stored files: deleting, and then repacking as far as there is room."""

from ocistore.errors import OcistoreError, system_errors
from ocistore.store.repack.batch import repacking_turn
from ocistore.store.repack.compaction import compact
from ocistore.store.repack.upgrade import pack_plain_objects
from ocistore.store.store import Deleted, Store


def collect_and_compact(store: Store) -> Deleted:
    items, freed = store.gc()
    before = store.usage()
    try:
        with system_errors(), repacking_turn(store, wait=False) as is_ours:
            if is_ours:
                pack_plain_objects(store)
                compact(store)
    except OcistoreError as error:  # What has been deleted stands.
        store.progress.note(f"the packs will be compacted by the next gc ({error})")
    freed += max(0, before - store.usage())
    store.update_locator()
    return Deleted(items, freed)
