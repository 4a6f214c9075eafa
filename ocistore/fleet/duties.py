"""What each server does again and again, beside answering. Any of them may do any of it."""

import time
from functools import partial

import trio
from sqlalchemy import Connection

from ocistore.daemon.tasks import repeat
from ocistore.fleet.building.queue import run_next
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links.hub import Hub
from ocistore.fleet.records.jobs import Kind
from ocistore.fleet.records.planning import replan
from ocistore.fleet.records.progress import advance
from ocistore.fleet.records.retention import expire
from ocistore.fleet.records.rows import BATCH
from ocistore.fleet.records.servers import PULSE, check_in
from ocistore.fleet.upkeep import Certificates, clear_away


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
        await hub.ask_for_signs()
        if await database.write(lambda db: advance(db, time.time())):
            database.ring()
        await trio.sleep(min(2 * (trio.current_time() - began), 3))  # A large campaign must leave time for its units.

    async def show_life() -> None:
        await database.write(lambda db: check_in(db, fleet.server_id, fleet.place, time.time()))

    async def forget_old_data() -> None:
        while await database.write(lambda db: expire(db, start, time.time()), can_wait=True):
            pass

    tasks.start_soon(repeat, "plan for the units", plan, 0.1, 0, 2)
    tasks.start_soon(repeat, "tell the units", hub.deliver, 0, 0, 2)
    tasks.start_soon(repeat, "move the campaigns on", move_campaigns_on, 0.5, 0, 2)
    tasks.start_soon(repeat, "look after the links", hub.look_after, 1, 1, 2)
    tasks.start_soon(repeat, "renew the units' certificates", hub.renew_those_due, 0.5)
    tasks.start_soon(repeat, "tell the other servers", show_life, PULSE, PULSE, 0)
    tasks.start_soon(repeat, "renew the server's certificates", certificates.renew_those_due, 1)
    tasks.start_soon(repeat, "delete old data", forget_old_data, min(60, start.keep_monitoring, start.keep_alerts), 1)
    tasks.start_soon(repeat, "clear away", partial(trio.to_thread.run_sync, clear_away, fleet), 3600, 60)
    for kind in Kind:
        tasks.start_soon(repeat, f"run a {kind}", partial(run_next, fleet, kind), 0.5, 0, 2)
    if database.is_shared:
        tasks.start_soon(repeat, "listen to the other servers", database.listen, 1, 0, 2)
