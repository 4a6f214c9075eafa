"""Keeping the link: connecting again and again, answering the cloud's messages, and sending the unit's own."""

import logging
import random
import time
from collections.abc import Callable, Mapping
from functools import partial

import trio

from ocistore.agent.alerts import AlertLog
from ocistore.agent.link.connecting import PutOffError, connected
from ocistore.agent.link.renewal import renewal_reply
from ocistore.agent.link.reporting import alerts_message, monitoring_message, status_message
from ocistore.agent.link.requests import log_parts, override_variables
from ocistore.agent.link.states import States
from ocistore.agent.link.updates import Updates
from ocistore.agent.offline import OfflineClock
from ocistore.agent.supervisor import Supervisor
from ocistore.agent.usage import NODE, Usage
from ocistore.aos.link.channel import Channel
from ocistore.aos.link.envelope import Envelope, Json, error_info
from ocistore.aos.link.retries import Backoff
from ocistore.aos.link.websocket import LinkError
from ocistore.errors import OcistoreError
from ocistore.store.clock import is_believable, wrong_clock
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_LONGEST_PUT_OFF = 3600
_SETTLE = 0.3
"""How long a change waits for those that follow it, so that they go in one status."""


class Uplink:
    """The unit's link to its cloud."""

    def __init__(
        self,
        store: Store,
        tasks: trio.Nursery,
        alerts: AlertLog,
        supervisor: Supervisor,
        offline: OfflineClock,
        usages: Callable[[], Mapping[str, Usage]],
    ) -> None:
        self._store, self._settings, self._alerts = store, store.settings.link, alerts
        self._runners, self._offline, self._usages = supervisor.runners, offline, usages
        self._suspects = supervisor.suspects
        self._channel: Channel | None = None
        self._is_up, self._has_changed, self._problem = trio.Event(), trio.Event(), ""
        self._states, self._updates = States(supervisor.runners), Updates(store, tasks, alerts, self._ask, self.tell)

    def tell(self) -> None:
        """Say that the unit status may have changed."""
        self._has_changed.set()

    def mend(self) -> None:
        """Ask the cloud for the items that are damaged."""
        self._updates.mend()

    async def keep(self) -> None:
        if not is_believable(time.time()):
            self._alerts.tell("coreAlert", wrong_clock())
        backoff = Backoff()
        while True:
            self._offline.note(is_online=False)
            began, least = trio.current_time(), 0.0
            try:
                await self._hold_link()
            except OcistoreError as error:
                if str(error) != self._problem:
                    log.warning("no link to the cloud: %s", error)
                self._problem, least = str(error), error.seconds if isinstance(error, PutOffError) else 0
            await trio.sleep(min(least, _LONGEST_PUT_OFF) + backoff.after(trio.current_time() - began))

    async def _hold_link(self) -> None:
        async with connected(self._settings) as socket:
            channel = Channel(socket, self._settings.system_id, self._settings.patience)
            try:
                await channel.run(partial(self._handle, channel), partial(self._send_statuses, channel))
            finally:
                if self._channel:
                    self._channel, self._is_up = None, trio.Event()
                    self._offline.note(is_online=False, ago=trio.current_time() - socket.heard_at)

    async def _ask(self, request: Json) -> Envelope:
        """On this link or a later one, until it is answered."""
        replies: list[Envelope] = []

        async def ask(channel: Channel, is_over: trio.Event) -> None:
            try:
                replies.extend(filter(None, [await channel.ask(request)]))
            finally:
                is_over.set()

        while not replies:
            await self._is_up.wait()
            if self._channel and not self._channel.has_ended:
                self._channel.start(partial(ask, self._channel, is_over := trio.Event()))
                await is_over.wait()
            await trio.sleep(0 if replies else 1)
        return replies[0]

    async def _send_statuses(self, channel: Channel) -> None:
        """The first says that the unit is there. All else waits until that has been acknowledged."""
        last, held = None, self._updates.held_sequence()
        while True:
            self._has_changed = trio.Event()
            refusal, suspects = self._updates.refusal, self._suspects()
            status = await trio.to_thread.run_sync(status_message, self._store, refusal, held, suspects)
            if not self._suspects() <= suspects:  # It may have a failure that has come meanwhile.
                continue
            if status != last:
                await channel.send(last := status)
            if self._channel is not channel:
                self._begin(channel)
            await self._has_changed.wait()
            await trio.sleep(_SETTLE)

    def _begin(self, channel: Channel) -> None:
        log.info("the link to the cloud is up")
        self._channel, self._problem = channel, ""
        self._is_up.set()
        self._updates.hurry()
        self._offline.note(is_online=True)
        channel.start(partial(self._send_the_rest, channel))

    async def _send_the_rest(self, channel: Channel) -> None:
        node, period, unsent = self._store.settings.node, self._store.settings.agent.poll_period, self._alerts.unsent
        monitoring_due = trio.current_time() + random.uniform(0, self._settings.send_period)
        while True:
            if entries := list(unsent):
                await channel.send(alerts_message(entries, node, self._runners))
                while unsent and any(unsent[0] is each for each in entries):
                    unsent.popleft()
            await self._states.send_changes(channel)
            if trio.current_time() >= monitoring_due and NODE in self._usages():
                monitoring_due = trio.current_time() + self._settings.send_period
                await channel.send(monitoring_message(self._usages(), node, self._runners))
            await trio.sleep(min(period, self._settings.send_period))

    async def _handle(self, channel: Channel, message: Envelope) -> None:
        """What takes long, or has a reply, goes on beside the link."""
        try:
            match message.type:
                case "desiredStatus":
                    self._updates.take(message.data)
                case "overrideEnvVars":
                    channel.post(await trio.to_thread.run_sync(override_variables, self._store, message))
                case "updateState":
                    self._states.take(message)
                case "stateAcceptance":
                    self._states.take_verdict(channel, message)
                case "requestLog" | "renewCertificatesNotification" | "issuedUnitCertificates":
                    channel.start(partial(self._answer, channel, message))
                case "startProvisioningRequest" | "finishProvisioningRequest" | "deprovisioningRequest":
                    fields = {
                        "node": message.data.section("node").original,
                        **error_info("an ocistore unit is one node"),
                    }
                    channel.post(message.reply(message.type.replace("Request", "Response"), **fields))
        except LinkError:
            raise
        except (OcistoreError, OSError) as error:
            self._alerts.tell("coreAlert", f"a {message.type} of the cloud's cannot be taken: {error}")

    async def _answer(self, channel: Channel, message: Envelope) -> None:
        try:
            if message.type == "requestLog":
                replies = await trio.to_thread.run_sync(log_parts, self._store, message, abandon_on_cancel=True)
            else:
                replies = [await renewal_reply(self._store, message)]
        except (OcistoreError, OSError) as error:
            self._alerts.tell("coreAlert", f"a {message.type} of the cloud's cannot be answered: {error}")
            return
        for reply in replies:
            await channel.send(reply)
