"""What the mount daemon does for a store, as the agent does it where there is no daemon."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from ocistore.aos.update.codec import is_due
from ocistore.daemon.healing import Mender, is_scrub_due
from ocistore.daemon.jobs import Job
from ocistore.daemon.periodic import start_periodic
from ocistore.daemon.tasks import run_job
from ocistore.store.store import Store

_FIRST = 3600
"""The instances have the node to themselves for this long."""


def start_upkeep(store: Store, tasks: trio.Nursery, is_any_damaged: Callable[[], bool]) -> None:
    def start(what: str, job: Callable[[], Awaitable[None]], period: float, first: float, rest: float = 60) -> None:
        async def unless_served() -> None:
            with store.leases() as leases:
                is_served = leases.is_any_served()
            if not is_served:
                await job()

        start_periodic(tasks, what, unless_served, every=period, first=first, rest=rest)

    async def mend() -> None:
        if is_any_damaged():
            await mender.mend()

    async def go_on() -> None:
        if await trio.to_thread.run_sync(is_due, store.catalog):
            await run_job(store, Job.UPDATE)

    async def scrub() -> None:
        if await trio.to_thread.run_sync(is_scrub_due, store):
            await run_job(store, Job.SCRUB)

    mender = Mender(store)
    start("fetch a damaged item again", mend, 2, 2, 10)
    start("go on with the update", go_on, 5, 2)
    start("scrub the store", scrub, _FIRST / 4, _FIRST)
    start("collect garbage", partial(run_job, store, Job.GC), store.settings.gc_period, _FIRST)
