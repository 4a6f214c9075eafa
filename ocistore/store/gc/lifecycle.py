"""An item's life: what holds it, when it is outdated, and when it goes. `docs/space.md` states the rules."""

from collections.abc import Callable
from typing import NamedTuple

from ocistore.errors import StateError
from ocistore.spec.settings import Settings
from ocistore.store.bundle_records import BundleRecords
from ocistore.store.catalog import SNAPSHOTS, Catalog
from ocistore.store.gc.podman import held_by_podman
from ocistore.store.layout import Layout
from ocistore.store.locks import Leases
from ocistore.store.records import Bundle, Hold, Item

QUEUE_LENGTH = 64

_REMEDIES = {
    Hold.PINNED: "`ocistore unpin` it",
    Hold.DESIRED: "apply a desired status without it",
    Hold.PREPARED: "`ocistore release` its bundle",
    Hold.OPEN: "stop what has its files open",
    Hold.CONTAINERD: "remove its images and containers from containerd",
    Hold.PODMAN: "remove podman's containers of it, and the images that podman has on top of it",
}


class Retention(NamedTuple):
    """An item, and what keeps it from being deleted."""

    item: Item
    holds: tuple[Hold, ...]
    expired: bool
    """Nothing holds it, and its TTL has run out."""

    @property
    def outdated(self) -> bool:
        return self.expired or (self.item.retired and not self.holds)


def _live(bundles: list[Bundle]) -> list[Bundle]:
    if not bundles:
        return []
    from ocistore.store.gc.bundles import live_bundles

    return live_bundles(bundles)


class Lifecycle:
    """The rules by which items are held, age and are deleted. Deleting takes only the name; `Collector` frees data."""

    def __init__(self, layout: Layout, catalog: Catalog, bundles: BundleRecords, settings: Settings) -> None:
        self._layout, self._catalog, self._bundles, self._ttl = layout, catalog, bundles, settings.item_ttl
        self._podman_root = settings.podman_root

    def retentions(self, items: list[Item]) -> list[Retention]:
        # In this order, since `prepare` keeps an item open until its bundle is recorded and mounted.
        with Leases(self._layout) as leases:
            is_open = {item.id for item in items if leases.is_open(item.id)}
        now, recorded, bundles = self._catalog.now(), self._catalog.holds(), self._bundles.all()
        live = _live(bundles)
        trees = {bundle.item_id for bundle in live if bundle.is_for_containerd}
        derived = {
            Hold.CONTAINERD: trees.union(*(self._catalog.note(SNAPSHOTS) or {}).values()),
            Hold.PODMAN: held_by_podman(self._layout, self._catalog, self._podman_root),
            Hold.PREPARED: {bundle.item_id for bundle in live if not bundle.is_for_containerd},
            Hold.OPEN: is_open,
        }
        used_until_now = {bundle.item_id for bundle in bundles}
        found = []
        for item in items:
            holds = (*recorded.get(item.id, ()), *(hold for hold, ids in derived.items() if item.id in ids))
            idle = 0 if item.id in used_until_now else now - item.idle_since
            found.append(Retention(item, holds, not holds and idle > self._ttl))
        return found

    def prepared(self, *, over_plain_objects: bool) -> list[tuple[Bundle, Item]]:
        """The live bundles, each with its item; or only those that may be reading plain objects."""
        bundles = _live([each for each in self._bundles.all() if each.may_read_plain_objects or not over_plain_objects])
        return [(bundle, item) for bundle in bundles if (item := self._catalog.by_id(bundle.item_id))]

    def drop_lapsed(self) -> None:
        """Forget the bundles whose mounts are gone, as after a reboot. Their items' TTL starts now."""
        bundles = self._bundles.all()
        with Leases(self._layout) as leases:
            # One that is being prepared has no mount yet, but has its item open until it does.
            settled = [bundle for bundle in bundles if not leases.is_open(bundle.item_id)]
        for bundle in set(settled).difference(_live(settled)):
            self._bundles.drop(bundle)

    def queue(self) -> list[Retention]:
        """The outdated items, oldest first. It follows from the catalog, and so survives a restart."""
        outdated = [retention for retention in self.retentions(self._catalog.items()) if retention.outdated]
        return sorted(outdated, key=lambda retention: (retention.item.idle_since, retention.item.id))

    def overflow(self) -> list[Item]:
        if self._catalog.size() <= QUEUE_LENGTH:
            return []
        return [retention.item for retention in self.queue()[:-QUEUE_LENGTH]]

    def expired(self) -> list[Item]:
        queue = self.queue()
        return [each.item for place, each in enumerate(queue) if each.expired or len(queue) - place > QUEUE_LENGTH]

    def delete(self, choose: Callable[[], list[Item]]) -> list[Item]:
        """Choose and delete in one transaction, so that no item can be pinned or imported in between."""

        def change() -> list[Item]:
            chosen = choose()
            for item in chosen:
                self._catalog.remove(item.id)
            return chosen

        return self._catalog.atomically(change)

    def unheld(self, items: list[Item]) -> list[Item]:
        """The items, or an error if one is held."""
        for item, holds, _ in self.retentions(items):
            if holds:
                raise StateError(f"{item.name} is held ({', '.join(holds)}); first {_REMEDIES[holds[0]]}")
        return items
