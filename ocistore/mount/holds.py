"""The daemon's claims on the store: what it leases for the kernel, which items have open files, which were used."""

import threading
from collections import Counter

from ocistore.errors import NotFoundError
from ocistore.spec.digest import Digest
from ocistore.store.locks import Leasable
from ocistore.store.store import Store


class MountHolds:
    """The locks of one mount, counted so that each is taken once however many inodes and open files need it."""

    def __init__(self, store: Store) -> None:
        self._catalog, self._leases = store.catalog, store.leases()
        self._lock = threading.Lock()
        self._leased: Counter[Leasable] = Counter()
        self._open: Counter[Leasable] = Counter()
        self.used: set[int] = set()
        """Items whose files have been opened or closed since that was last recorded."""

    def close(self) -> None:
        self._leases.close()

    def lease(self, owner: Leasable) -> None:
        """Keep its data from now on. May block."""
        with self._lock:
            self._leased[owner] += 1
        self._leases.lease(owner)
        try:
            if not self._is_in_catalog(owner):
                raise NotFoundError("the item has been removed")
        except BaseException:
            self.end_lease(owner)
            raise

    def end_lease(self, owner: Leasable) -> None:
        with self._lock:
            self._leased[owner] -= 1
            if not self._leased[owner]:
                del self._leased[owner]
                self._leases.end_lease(owner)

    def set_flag(self, flag: str) -> None:
        self._leases.set_flag(flag, True)

    def leased(self) -> set[Leasable]:
        with self._lock:
            return set(self._leased)

    def wanted_back(self) -> set[Leasable]:
        """The leases that stand in the way of an eviction."""
        return (
            set(filter(self._leases.is_release_asked, self.leased())) if self._leases.is_any_release_asked() else set()
        )

    def opened(self, owners: tuple[Leasable, ...]) -> None:
        """Count an open file for each. An item is held for as long as it has any."""
        for owner in owners:
            self._open[owner] += 1
            if self._open[owner] == 1 and isinstance(owner, int):
                self._leases.open_item(owner)

    def closed(self, owners: tuple[Leasable, ...]) -> None:
        for owner in owners:
            self._open[owner] -= 1
            if not self._open[owner]:
                del self._open[owner]
                if isinstance(owner, int):
                    self._leases.close_item(owner)

    def note_use(self, owners: tuple[Leasable, ...]) -> None:
        if owners and isinstance(owners[-1], int):
            self.used.add(owners[-1])

    def is_open(self, owner: Leasable) -> bool:
        return owner in self._open

    def take_used(self) -> set[int]:
        """One that stays open stays in use, so that a power cut does not find it long unused."""
        used, self.used = self.used, {item_id for item_id in self.used if item_id in self._open}
        return used

    def _is_in_catalog(self, owner: Leasable) -> bool:
        if isinstance(owner, int):
            return self._catalog.by_id(owner) is not None
        return any(owner in item.record.refs() for item in self._catalog.mentioning(Digest.from_raw(owner[1])))
