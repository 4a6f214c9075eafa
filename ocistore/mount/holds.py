"""The daemon's claims on items: which it leases for the kernel, which have open files, and which have been used."""

import threading
from collections import Counter

from ocistore.errors import NotFoundError
from ocistore.store.store import Store


class MountHolds:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._leases = store.leases()
        self._lock = threading.Lock()
        self._leased: Counter[int] = Counter()
        self._open: dict[int, int] = {}
        self.used: set[int] = set()
        """Items whose files have been opened or closed since that was last recorded."""

    def close(self) -> None:
        self._leases.close()

    def lease(self, item_id: int) -> None:
        """Keep an item's data from now on. May block."""
        with self._lock:
            self._leased[item_id] += 1
        self._leases.lease(item_id)
        try:
            if not self._store.catalog.by_id(item_id):
                raise NotFoundError("the item has been removed")
        except BaseException:
            self.end_lease(item_id)
            raise

    def end_lease(self, item_id: int) -> None:
        with self._lock:
            self._leased[item_id] -= 1
            if not self._leased[item_id]:
                del self._leased[item_id]
                self._leases.end_lease(item_id)

    def leased(self) -> set[int]:
        with self._lock:
            return set(self._leased)

    def opened(self, item_id: int) -> None:
        count = self._open[item_id] = self._open.get(item_id, 0) + 1
        if count == 1:
            self._leases.open_item(item_id)

    def closed(self, item_id: int) -> None:
        self._open[item_id] -= 1
        if not self._open[item_id]:
            del self._open[item_id]
            self._leases.close_item(item_id)

    def is_open(self, item_id: int) -> bool:
        return item_id in self._open

    def take_used(self) -> set[int]:
        """One that stays open stays in use, so that a power cut does not find it long unused."""
        used, self.used = self.used, self.used & self._open.keys()
        return used
