"""What the daemon does for the store in the background: recording use, gc, alerts, and waiting updates."""

import time
from functools import partial

import trio

from ocistore.aos.update.codec import is_due
from ocistore.daemon.alerts import Alerts
from ocistore.daemon.jobs import Job
from ocistore.daemon.periodic import start_periodic
from ocistore.daemon.tasks import run_job
from ocistore.mount.fuse.invalidation import Invalidator
from ocistore.mount.holds import MountHolds
from ocistore.network.membership import maintain
from ocistore.store.records import Bundle
from ocistore.store.store import Store

# Devices that restart more often than the period must collect too, but not while they are busy booting.
_FIRST_GC = 300
_USE_INTERVAL = 600


class Housekeeping:
    """The daemon's periodic jobs."""

    def __init__(self, store: Store, holds: MountHolds, invalidator: Invalidator) -> None:
        self._store, self._holds, self._invalidator = store, holds, invalidator
        self._recorded: dict[int, float] = {}
        self._collecting = trio.Lock()
        self._over_plain_objects: set[Bundle] = set()

    def start(self, tasks: trio.Nursery) -> None:
        start_periodic(tasks, "follow the catalog", self._invalidator.look, every=0.2)
        start_periodic(tasks, "free a removed item's data", self._tidy, every=1)
        start_periodic(tasks, "finish the upgrade", self._follow_bundles, every=2)
        start_periodic(tasks, "record use", self._record_use, every=0.25)
        start_periodic(tasks, "collect garbage", self._gc, every=self._store.settings.gc_period, first=_FIRST_GC)
        start_periodic(tasks, "follow the clock", self._follow_clock, every=60)
        start_periodic(tasks, "go on with the update", self._resume_update, every=2, first=2, rest=60)
        start_periodic(
            tasks, "watch the partitions", partial(trio.to_thread.run_sync, Alerts(self._store).look), every=1
        )
        start_periodic(tasks, "count the traffic", partial(trio.to_thread.run_sync, maintain, self._store), every=60)

    async def _tidy(self) -> None:
        """Once the kernel has forgotten a removed item, its data may be garbage."""
        if not self._invalidator.has_released:
            return
        self._invalidator.has_released = False
        if await trio.to_thread.run_sync(self._store.catalog.removed):
            await self._collect(Job.TIDY)

    async def _follow_bundles(self) -> None:
        """The first release's `run` knows nothing of an upgrade, and leaves its plain objects behind when it ends."""

        def look() -> set[Bundle]:
            bundles = self._store.bundles.all() if self._store.is_upgrade_unfinished() else []
            return {bundle for bundle in bundles if bundle.may_read_plain_objects}

        earlier, self._over_plain_objects = self._over_plain_objects, await trio.to_thread.run_sync(look)
        if earlier - self._over_plain_objects:
            await self._collect(Job.TIDY)

    async def _record_use(self) -> None:
        """An item's first use is written at once, and later ones at most once in an interval."""
        now, interval = time.monotonic(), max(0.25, min(_USE_INTERVAL, self._store.settings.item_ttl / 10))
        self._recorded = {item_id: when for item_id, when in self._recorded.items() if now - when < interval}
        if self._holds.used - self._recorded.keys():
            await self._write_use()

    async def _write_use(self) -> None:
        used = self._holds.take_used()
        self._recorded |= dict.fromkeys(used, time.monotonic())
        if used:
            await trio.to_thread.run_sync(self._store.catalog.use, list(used))

    async def _follow_clock(self) -> None:
        if await trio.to_thread.run_sync(self._store.catalog.clock_has_jumped):
            await trio.to_thread.run_sync(self._store.catalog.save_clock)

    async def _gc(self) -> None:
        await self._write_use()
        await self._collect(Job.GC)

    async def _resume_update(self) -> None:
        if await trio.to_thread.run_sync(is_due, self._store.catalog):
            await run_job(self._store, Job.UPDATE)

    async def _collect(self, job: Job) -> None:
        async with self._collecting:
            await run_job(self._store, job)
