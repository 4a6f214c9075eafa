"""What the daemon does about damage: it scrubs, has items verified whose reads fail, and fetches desired ones again."""

import logging
import math
import time
from functools import partial

import trio

from ocistore.aos.update.in_force import damaged_items
from ocistore.daemon.jobs import Job
from ocistore.daemon.periodic import start_periodic
from ocistore.daemon.tasks import run_job
from ocistore.linux.files import file_state
from ocistore.store.health.cursor import PARTS, Cursor
from ocistore.store.health.damage import known_damage
from ocistore.store.marker import open_store
from ocistore.store.store import Store
from ocistore.teardown.reaper import has_leftovers

log = logging.getLogger("ocistore")

_SCRUB_POLL = 10.0
_VERIFY_AGAIN = 60.0
# Flash that spoils whatever is written to it must not have the device download for ever.
_FIRST_RETRY, _LAST_RETRY = 1.0, 3600.0


class Healing:
    """The daemon's periodic jobs that find damage and mend it."""

    def __init__(self, store: Store, suspects: set[int]) -> None:
        """`suspects` gathers the ids of items in which a read has failed."""
        self._store, self._suspects = store, suspects
        self._has_scrubbed = False
        self._copy_state: object = None
        self._verified: dict[int, float] = {}

    def start(self, tasks: trio.Nursery) -> None:
        poll = min(_SCRUB_POLL, max(0.25, self._store.settings.verify_period / PARTS))
        start_periodic(tasks, "scrub the store", self._scrub, every=poll, first=poll, rest=600)
        start_periodic(
            tasks,
            "mend the store's own files",
            partial(trio.to_thread.run_sync, self._mend_own),
            every=2,
            first=2,
            rest=600,
        )
        start_periodic(tasks, "verify an item", self._verify_suspects, every=0.5)
        start_periodic(tasks, "fetch a damaged item again", Mender(self._store).mend, every=1)
        start_periodic(tasks, "clear away what a killed process has left", self._reap, every=5, first=1, rest=600)

    def _mend_own(self) -> None:
        """The catalog is watched by whoever reads it. Its copy and the marker are needed only once that fails."""
        store = self._store
        open_store(store.layout, store.catalog, store.progress)
        state = file_state(store.layout.catalog_copy)
        if state != self._copy_state:
            store.catalog.check()
        self._copy_state = state

    async def _scrub(self) -> None:
        if not self._has_scrubbed:
            await run_job(self._store, Job.SCRUB, True)
            self._has_scrubbed = True
        elif await trio.to_thread.run_sync(is_scrub_due, self._store):
            await run_job(self._store, Job.SCRUB)

    async def _verify_suspects(self) -> None:
        now = time.monotonic()
        self._verified = {item_id: when for item_id, when in self._verified.items() if now - when < _VERIFY_AGAIN}
        if suspects := self._suspects.copy().difference(self._verified):
            self._suspects -= suspects
            self._verified |= dict.fromkeys(suspects, now)
            await run_job(self._store, Job.VERIFY, suspects)

    async def _reap(self) -> None:
        if await trio.to_thread.run_sync(has_leftovers, self._store):
            await run_job(self._store, Job.REAP)


class Mender:
    """The fetcher of desired items that are damaged. The agent has one too."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._logged: set[int] = set()
        self._retry, self._tried = 0.0, -math.inf

    async def mend(self) -> None:
        """The wait doubles with each try, and starts afresh once there has been none for a long time."""
        waited = time.monotonic() - self._tried
        if not await trio.to_thread.run_sync(self._has_damaged_desired_items) or waited < self._retry:
            return
        self._retry = _FIRST_RETRY if waited > 2 * _LAST_RETRY else min(2 * self._retry, _LAST_RETRY)
        try:
            await run_job(self._store, Job.MEND)
        finally:
            self._tried = time.monotonic()

    def _has_damaged_desired_items(self) -> bool:
        """This also logs each item's damage, once."""
        catalog, damaged = self._store.catalog, known_damage(self._store.catalog)
        for item in filter(None, map(catalog.by_id, damaged.keys() - self._logged)):
            log.warning("%s is damaged (%s)", item.name, damaged[item.id])
        self._logged = set(damaged)
        return bool(damaged and damaged_items(catalog))


def is_scrub_due(store: Store) -> bool:
    return Cursor.load(store.catalog).is_due(store.catalog.now(), store.settings.verify_period)
