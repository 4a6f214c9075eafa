"""An open store. Any number of processes may share one.

The modules that read and write content are imported late, so that listing items stays quick.
"""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from ocistore.errors import NoSpaceError, NotFoundError, OcistoreError, system_errors
from ocistore.progress import Progress
from ocistore.spec.settings import Settings
from ocistore.store.bundle_records import BundleRecords
from ocistore.store.catalog import AWAITED, LINGERING, USAGE, Catalog
from ocistore.store.clock import Clock, system_clock
from ocistore.store.gc.lifecycle import Lifecycle
from ocistore.store.layout import Layout, Ref
from ocistore.store.locks import Leases
from ocistore.store.marker import open_store, store_format
from ocistore.store.records import Item

if TYPE_CHECKING:
    from ocistore.space.allocator import Evictor, Reservation, Space
    from ocistore.store.content.reader import ContentStore
    from ocistore.store.gc.collector import Collector


class Deleted(NamedTuple):
    """The items that a command has deleted, and the bytes of disk that it has freed."""

    items: list[Item]
    freed: int


class Store:
    """One store on the disk, with its catalog, content and space. `ocistore.Store` is its public face."""

    def __init__(self, settings: Settings, progress: Progress | None = None, clock: Clock = system_clock) -> None:
        self.settings, self.progress = settings, progress or Progress()
        self.layout = Layout(settings.root)
        self.catalog = Catalog(self.layout, self.progress, clock)
        try:
            open_store(self.layout, self.catalog, self.progress)
        except BaseException:
            self.catalog.close()
            raise
        self.bundles = BundleRecords(self.layout, self.catalog, settings.node.runtime_dir)
        self.lifecycle = Lifecycle(self.layout, self.catalog, self.bundles, settings)

    def close(self) -> None:
        self.catalog.close()

    @cached_property
    def content(self) -> "ContentStore":
        from ocistore.store.content.reader import ContentStore

        return ContentStore(self.layout)

    @cached_property
    def collector(self) -> "Collector":
        from ocistore.store.gc.collector import Collector

        return Collector(self.layout, self.catalog, self.lifecycle, self.progress)

    @cached_property
    def space(self) -> "Space":
        from ocistore.space.allocator import Space

        space, settings = Space(self.layout.locks), self.settings
        space.add("images", self.layout.root, settings.images_part_limit, self.usage)
        space.add("downloads", settings.download_path)
        space.add("storages", settings.storage_dir)
        space.add("states", settings.state_dir)
        return space

    def writes_packs(self) -> bool:
        return self.settings.compression != "none" and store_format(self.layout) > 1

    def is_upgrade_unfinished(self) -> bool:
        """Whether there are plain objects that could be packed."""
        return not self.content.objects.plain.is_empty() and self.writes_packs() and not self.layout.is_read_only()

    def reserve(self, name: str, size: int, inodes: int = 1, keep: Collection[Ref] = ()) -> "Reservation":
        """From one of the allocators. Outdated items make room for it, if they are on its partition."""
        allocator = self.space[name]
        shares = allocator.device == self.space["images"].device
        return allocator.reserve_blocks(size, inodes, self.evictor(keep) if shares else None)

    def evictor(self, keep: Collection[Ref] = ()) -> "Evictor":
        """What makes room for one write. `keep` is what that write will reuse."""
        from ocistore.store.gc.eviction import EvictionQueue

        return EvictionQueue(self.layout, self.lifecycle, self.collector, self.progress, keep)

    def usage(self) -> int:
        """The bytes of disk that the images take. Each sweep counts them afresh."""
        used = self.catalog.disk_bytes() + self.catalog.counter(USAGE)
        with suppress(OSError):
            used += os.stat(self.layout.locator).st_blocks * 512
        return used

    def leases(self) -> Leases:
        return Leases(self.layout)

    @contextmanager
    def using(self, *items: Item, if_present: Sequence[Item] = ()) -> Iterator[None]:
        """Keep items *in use* within the block: they are held, and their data stays even if they are replaced.

        It is an error if one has just been deleted, except for those in `if_present`.
        """
        with self.leases() as leases:
            for item in (*items, *if_present):
                leases.lease(item.id)
                leases.open_item(item.id)
            for item in items:
                if not self.catalog.by_id(item.id):
                    raise NotFoundError(f"{item.name} has just been removed")
            yield

    def remove(self, items: list[Item]) -> Deleted:
        """Delete all of the items, or none if one is held."""
        deleted = self.lifecycle.delete(lambda: self.lifecycle.unheld(items))
        freed = self.collector.collect(deleted)
        self.update_locator()
        return Deleted(deleted, freed)

    def gc(self, *, dry_run: bool = False) -> Deleted:
        if dry_run:
            expired = self.lifecycle.expired()
            return Deleted(expired, self.collector.would_free(expired) + self.collect_downloads(dry_run=True))
        self.catalog.save_clock()
        self.lifecycle.drop_lapsed()
        deleted = self.lifecycle.delete(self.lifecycle.expired)
        return Deleted(deleted, self.collect_downloads() + self.collector.collect(deleted))

    def collect_downloads(self, *, dry_run: bool = False) -> int:
        from ocistore.store.partials import collect_partials

        return collect_partials(self.settings, self.catalog.note(AWAITED) or (), dry_run=dry_run)

    @contextmanager
    def after_commit(self) -> Iterator[None]:
        """A block of upkeep. What has been committed stands, so a failure in it is only noted."""
        try:
            with system_errors():
                yield
        except OcistoreError as error:
            self.progress.note(f"what is no longer needed will be freed by the next gc ({error})")

    def tidy(self) -> None:
        """Free what can go now that items have been replaced, retired or released. It never fails."""
        if not self.layout.is_read_only():
            with self.after_commit():
                self._free_what_can_go()

    def _free_what_can_go(self) -> None:
        self.lifecycle.drop_lapsed()
        overflow = self.lifecycle.overflow() and self.lifecycle.delete(self.lifecycle.overflow)
        for item in overflow:
            self.progress.note(f"deleted {item.name}, the oldest of too many outdated items")
        if self.collector.forget_removed() or overflow or self.catalog.counter(LINGERING):
            self.collector.collect(overflow)
        self.update_locator()

    def update_locator(self) -> None:
        """Rewrite the packs' locator if it is stale.

        It is only a hint, with a checksum. So it is written in place, unsynced, and only if there is room.
        """
        with suppress(OSError, NoSpaceError):
            if locator := self.content.objects.packs.new_locator():
                with self.space["images"].reserve_blocks(len(locator)), open(self.layout.locator, "wb") as file:
                    file.write(locator)
            elif locator is not None:
                os.unlink(self.layout.locator)
