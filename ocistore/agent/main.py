"""The agent's process: its parts, and what it does when it is asked or told to stop."""

import logging
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import trio

from ocistore.agent.alerts import AlertLog
from ocistore.agent.control import serve_requests
from ocistore.agent.files import CONTROL, agent_directory, listen
from ocistore.agent.monitor import Monitor
from ocistore.agent.offline import OfflineClock
from ocistore.agent.reports import RUNNING
from ocistore.agent.shim_link import hold_shim
from ocistore.agent.supervisor import Supervisor
from ocistore.agent.upkeep import start_upkeep
from ocistore.agent.usage import Meter, Usage
from ocistore.aos.update.request import ApplyOptions
from ocistore.aos.update.verdicts import set_supervised
from ocistore.daemon.periodic import start_periodic
from ocistore.errors import NotFoundError, OcistoreError, StateError, UsageError
from ocistore.linux.processes import uptime
from ocistore.network.cni import what_is_missing
from ocistore.network.membership import maintain
from ocistore.store.store import Store
from ocistore.teardown.container import has_died

if TYPE_CHECKING:
    from ocistore.agent.follower import Follower

log = logging.getLogger("ocistore")

_NETWORK_PERIOD, _MEND_PERIOD = 60, 600


def run_agent(store: Store, follow: str | None, options: ApplyOptions, ready: Callable[[], None]) -> None:
    """Be the agent until SIGTERM, SIGINT or SIGHUP. The instances go on after that."""
    if os.geteuid():
        raise OcistoreError("the agent runs containers, and so needs root; use sudo")
    with store.leases() as leases:
        if not leases.try_named_lock(RUNNING):
            raise StateError(f"an agent is running for {store.layout.root} already")
        os.makedirs(agent_directory(store), 0o700, exist_ok=True)
        trio.run(_serve, store, follow, options, ready)
    with suppress(OcistoreError, OSError):  # The node may be shutting down.
        maintain(store, exactly=True)


async def _serve(store: Store, follow: str | None, options: ApplyOptions, ready: Callable[[], None]) -> None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        alerts, follower = AlertLog(store), None
        if store.settings.link.url:
            _check_link(store, is_following=bool(follow))
        if follow:
            from ocistore.agent.follower import Follower  # It brings an HTTP library.

            await (follower := Follower(store, follow, options, alerts)).check()
        try:
            set_supervised(store, True)
        except OcistoreError as error:
            log.warning("the instances are started, but no update can be tried: %s", error)
        if missing := what_is_missing(store.settings.node.network):
            alerts.tell("coreAlert", f"instances get loopback alone, since {missing}")
        async with trio.open_nursery() as tasks:
            _Agent(store, tasks, alerts, follower).start()
            ready()
            log.info("the agent is running for %s", store.layout.root)
            await anext(signals)
            tasks.cancel_scope.cancel()
    log.info("the agent has stopped; its instances go on")


def _check_link(store: Store, *, is_following: bool) -> None:
    from ocistore.agent.link.connecting import checked_url

    link = store.settings.link
    if is_following:
        log.warning("there is no link to the cloud, since --follow is given")
    elif not link.system_id or (checked_url(link.url).scheme == "https" and not link.online[0]):
        raise UsageError("with serviceDiscoveryUrl, the settings must have systemId, onlineCert and onlineKey")


class _Agent:
    """The tasks of a running agent."""

    def __init__(self, store: Store, tasks: trio.Nursery, alerts: AlertLog, follower: "Follower | None") -> None:
        self._store, self._tasks, self._follower = store, tasks, follower
        self._alerts, self._has_link = alerts, bool(store.settings.link.url) and not follower
        self._offline = follower.offline if follower else OfflineClock(store)
        self._supervisor = Supervisor(
            store, tasks, alerts, self._offline.seconds if follower or self._has_link else lambda: 0
        )
        self._meter, self._monitor = Meter(store), Monitor(store.settings.node, alerts)
        self._usages: dict[str, Usage] = {}
        self._measuring = trio.Lock()
        self._limited: object = None
        self._network_due = 0.0

    def start(self) -> None:
        tasks, period = self._tasks, self._store.settings.agent.poll_period
        start_periodic(tasks, "keep the shim running", self._keep_shim, every=0.1, first=0, rest=1)
        tasks.start_soon(serve_requests, listen(self._store, CONTROL), self._current_usages, self._restart)
        self._supervisor.start()
        start_periodic(tasks, "measure the usage", self._measure, every=period, first=0)
        start_periodic(tasks, "look after the network", self._maintain_network, every=period)
        start_upkeep(self._store, tasks, self._is_any_damaged)
        if self._follower:
            start_periodic(tasks, "follow the published status", self._follower.follow, every=0)
        if self._has_link:
            self._start_link()

    def _start_link(self) -> None:
        from ocistore.agent.link.uplink import Uplink

        async def mend() -> None:
            if self._is_any_damaged():
                uplink.mend()

        uplink = Uplink(self._store, self._tasks, self._alerts, self._supervisor, self._offline, lambda: self._usages)
        self._supervisor.on_change = uplink.tell
        start_periodic(self._tasks, "keep the link", uplink.keep, every=0)
        start_periodic(self._tasks, "ask for what is damaged", mend, every=_MEND_PERIOD)

    def _is_any_damaged(self) -> bool:
        return bool(self._supervisor.goal and self._supervisor.goal.damaged)

    async def _keep_shim(self) -> None:
        """Returns if the shim ends."""
        with await trio.to_thread.run_sync(hold_shim, self._store) as connection:
            await trio.lowlevel.wait_readable(connection)

    async def _measure(self) -> None:
        runners = self._supervisor.runners.values()
        running = [
            (each.files, each.container, each.assignment.config)
            for each in runners
            if each.container and each.assignment
        ]

        def measure() -> dict[str, Usage]:
            for files, container, _ in running:
                if has_died(self._store, files.bundle):  # Its rootfs has gone with a mount daemon.
                    container.process.signal(signal.SIGKILL)
            return self._meter.measure(running)

        async with self._measuring:
            self._usages = await trio.to_thread.run_sync(measure, abandon_on_cancel=True)
        if self._supervisor.goal:
            self._monitor.evaluate(self._supervisor.goal, self._usages)

    async def _maintain_network(self) -> None:
        """Count the traffic and mend the firewall, if that is due.

        That runs a program, so it is done at each measurement only while traffic counts towards a limit.
        """
        quotas = {
            key: each.assignment.config.quotas for key, each in self._supervisor.runners.items() if each.assignment
        }
        limited = [
            each.traffic
            for key, each in self._usages.items()
            if key in quotas and (quotas[key].upload or quotas[key].download)
        ]
        if limited != self._limited or uptime() >= self._network_due:
            self._limited, self._network_due = limited, uptime() + _NETWORK_PERIOD
            await trio.to_thread.run_sync(maintain, self._store)

    async def _current_usages(self) -> dict[str, Usage]:
        if any(each.container and key not in self._usages for key, each in self._supervisor.runners.items()):
            await self._measure()
        return self._usages

    async def _restart(self, instance_id: str) -> None:
        """Returns once it has been started, or has failed to, or waits for another instance."""
        runner = self._supervisor.runners.get(instance_id)
        if runner is None or runner.assignment is None:
            raise NotFoundError("it is no longer desired")
        if runner.assignment.blocker:
            raise StateError(f"it has no container: {runner.assignment.blocker.reason or 'it is a component'}")
        runner.restart()
        while runner.assignment and not runner.is_at_rest:
            await trio.sleep(0.02)
