"""What each server does again and again, beside answering. Any of them may do any of it."""

import time
from functools import partial

import trio
from sqlalchemy import Connection

from ocistore.daemon.periodic import start_periodic
from ocistore.fleet.blob_gc import sweep_blobs
from ocistore.fleet.building.queue import run_next
from ocistore.fleet.certificates import Certificates
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links.hub import Hub
from ocistore.fleet.records.jobs import Kind
from ocistore.fleet.records.planning import replan
from ocistore.fleet.records.progress import advance
from ocistore.fleet.records.retention import expire
from ocistore.fleet.records.rows import BATCH
from ocistore.fleet.records.servers import PULSE, check_in


def start_duties(fleet: Fleet, hub: Hub, certificates: Certificates, tasks: trio.Nursery) -> None:
    database, start = fleet.database, fleet.start

    def plan_some(db: Connection) -> bool:
        """Returns whether more are waiting."""
        if count := replan(db, time.time()):
            database.ring_all(db)
        return count == BATCH

    async def plan() -> None:
        await database.until_rung(1)
        while await database.write(plan_some):
            hub.look_for_news()
        hub.look_for_news()

    async def move_campaigns_on() -> None:
        began = trio.current_time()
        await hub.ping_due_units()
        if await database.write(lambda db: advance(db, time.time())):
            database.ring()
        await trio.sleep(min(2 * (trio.current_time() - began), 3))  # A large campaign must leave time for its units.

    async def show_life() -> None:
        await database.write(lambda db: check_in(db, fleet.server_id, fleet.place, time.time()))

    async def forget_old_data() -> None:
        while await database.write(lambda db: expire(db, start, time.time()), can_wait=True):
            pass

    start_periodic(tasks, "plan for the units", plan, every=0.1, first=0, rest=2)
    start_periodic(tasks, "tell the units", hub.deliver, every=0, first=0, rest=2)
    start_periodic(tasks, "move the campaigns on", move_campaigns_on, every=0.5, first=0, rest=2)
    start_periodic(tasks, "look after the links", hub.look_after, every=1, first=1, rest=2)
    start_periodic(tasks, "renew the units' certificates", hub.renew_those_due, every=0.5)
    start_periodic(tasks, "tell the other servers", show_life, every=PULSE, first=PULSE, rest=0)
    start_periodic(tasks, "renew the server's certificates", certificates.renew_those_due, every=1)
    start_periodic(
        tasks, "delete old data", forget_old_data, every=min(60, start.keep_monitoring, start.keep_alerts), first=1
    )
    start_periodic(tasks, "clear away", partial(trio.to_thread.run_sync, sweep_blobs, fleet), every=3600, first=60)
    for kind in Kind:
        start_periodic(tasks, f"run a {kind}", partial(run_next, fleet, kind), every=0.5, first=0, rest=2)
    if database.is_shared:
        start_periodic(tasks, "listen to the other servers", database.listen, every=1, first=0, rest=2)
