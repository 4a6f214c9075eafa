"""All that `verify` looks at: the items' content, and their instances' volumes."""

import os

from ocistore.api import values
from ocistore.store.health import verify
from ocistore.store.records import Item
from ocistore.store.store import Store


def find_damage(store: Store, items: list[Item], *, repair: bool) -> list[values.Damage]:
    found = [
        values.Damage(item=str(item.name), path=os.fsdecode(damage.path) or None, problem=damage.problem)
        for item, damage in (verify.repair if repair else verify.verify)(store, items)
    ]
    if os.path.isdir(store.settings.storage_dir) or os.path.isdir(store.settings.state_dir):
        from ocistore.runtime.volume_check import check_volumes

        volumes = check_volumes(store, items, repair=repair)
        found += [
            values.Damage(item=str(item.name), path=path, problem=problem, volume=True)
            for item, path, problem in volumes
        ]
    if repair:
        from ocistore.node.unit_config import restore_unit_config

        restore_unit_config(store)
    return found
