"""The methods that list items, hold and delete them, and keep the store whole."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ocistore.api import naming
from ocistore.api.item import Item, summaries
from ocistore.api.methods.arguments import Name, image_for
from ocistore.api.methods.base import Base
from ocistore.errors import NotFoundError, system_errors
from ocistore.spec.names import ItemName
from ocistore.spec.versions import version_key
from ocistore.store import records

if TYPE_CHECKING:
    from ocistore.api import values


class ItemMethods(Base):
    """What is in the store, and what stays there."""

    @system_errors()
    def items(self) -> list[Item]:
        """All items, by name and version."""
        items = summaries(self._store, self._store.catalog.items())
        return sorted(items, key=lambda item: (item.name, version_key(item.version)))

    @system_errors()
    def inspect(self, item: Name) -> values.ItemDetails:
        from ocistore.api import describe

        return describe.details(self._store, self._item(item))

    @system_errors()
    def remove(self, *items: Name) -> values.Freed:
        """Delete all of the items, or none if one is unknown or held."""
        from ocistore.api import describe

        return describe.freed(self._store.remove(self._find(items)))

    @system_errors()
    def tag(self, item: Name, new: str) -> Item:
        """Give an item a further name, `NAME[:VERSION]`. What had that name is replaced."""
        return summaries(self._store, [naming.tag(self._store, self._item(item), new)])[0]

    @system_errors()
    def pin(self, *items: Name) -> list[Item]:
        """Hold items until they are unpinned."""
        return self._change(items, lambda ids: self._store.catalog.hold(ids, records.Hold.PINNED))

    @system_errors()
    def unpin(self, *items: Name) -> list[Item]:
        return self._change(items, lambda ids: self._store.catalog.unhold(ids, records.Hold.PINNED))

    @system_errors()
    def retire(self, *items: Name) -> list[Item]:
        """Make items outdated as soon as nothing holds them. They stay usable until they are deleted."""
        return self._change(items, self._store.catalog.retire)

    @system_errors()
    def gc(self, *, dry_run: bool = False) -> values.Freed:
        """Delete expired items, all that nothing refers to, and what killed processes have left. Compact packs."""
        from ocistore.api import describe
        from ocistore.mount.control import clear_dead_mounts
        from ocistore.store.repack.collect import collect_and_compact
        from ocistore.teardown.reaper import reap

        if dry_run:
            return describe.freed(self._store.gc(dry_run=True))
        reap(self._store)
        clear_dead_mounts(self._store)
        return describe.freed(collect_and_compact(self._store))

    @system_errors()
    def upgrade(self) -> values.Upgrade:
        """Bring the store to the present disk format, in place. The first release cannot open it afterwards."""
        from ocistore.api import values
        from ocistore.store.marker import FORMAT
        from ocistore.store.repack.upgrade import upgrade

        return values.Upgrade(format=FORMAT, **upgrade(self._store)._asdict())

    @system_errors()
    def usage(self) -> values.Usage:
        """What `ocistore df` shows."""
        from ocistore.api import describe

        return describe.usage(self._store)

    @system_errors()
    def verify(self, *items: Name, repair: bool = False) -> list[values.Damage]:
        """Hash the items, or all if none is named, and return the damage found. `repair` also drops what is damaged."""
        from ocistore.api.verifying import find_damage

        self._store.catalog.check(afresh=repair)
        return find_damage(self._store, self._find(items) or self._store.catalog.items(), repair=repair)

    @system_errors()
    def diff(self, old: Name, new: Name, *, times: bool = False, platform: str | None = None) -> list[values.Change]:
        """The paths that differ between two trees. One that differs only in its time is listed only with `times`."""
        from ocistore.api import values
        from ocistore.tree.compare import compare

        items, content = [self._item(item) for item in (old, new)], self._store.content
        with self._reading(*items):
            before, after = (content.tree(image_for(item, platform).stack) for item in items)
            return [
                values.Change(
                    path=os.fsdecode(b"/" + change.path),
                    kind="deleted" if change.new is None else "added" if change.old is None else "modified",
                    aspects=change.aspects,
                )
                for change in compare(before, after, content.same)
                if times or not change.only_time
            ]

    def _change(self, items: Sequence[Name], change: Callable[[list[int]], None]) -> list[Item]:
        names = [item.name for item in self._find(items)]  # Before the transaction, since it may read an archive.

        def find_and_change() -> list[Item]:
            change([item.id for item in self._named(names)])
            return summaries(self._store, self._named(names))

        changed = self._store.catalog.atomically(find_and_change)
        self._store.tidy()
        return changed

    def _named(self, names: list[ItemName]) -> list[records.Item]:
        found = {name: self._store.catalog.by_name(name) for name in names}
        if gone := [name for name, item in found.items() if item is None]:
            raise NotFoundError(f"{gone[0]} has just been removed")
        return list(filter(None, found.values()))
