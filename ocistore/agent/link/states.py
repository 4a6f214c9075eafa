"""Keeping each instance's state file and the cloud's copy of it the same."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import trio

from ocistore.agent.runner import Runner
from ocistore.aos.link.channel import Channel
from ocistore.aos.link.contents import read_state, state_checksum, state_fields
from ocistore.aos.link.envelope import Envelope, InstanceFilter, Json
from ocistore.errors import NotFoundError, OcistoreError, quoted
from ocistore.linux.files import file_state, replacing
from ocistore.spec import limits
from ocistore.spec.instances import instance_id

log = logging.getLogger("ocistore")


class States:
    """What the cloud has of each state, as far as this agent knows."""

    def __init__(self, runners: Mapping[str, Runner]) -> None:
        self._runners = runners
        self._looked_at: dict[str, tuple[int, ...]] = {}
        self._checksums: dict[str, str] = {}
        self._asked: dict[str, Channel] = {}
        """The link on which a state is being asked for. All are by the instances' ids."""

    async def send_changes(self, channel: Channel) -> None:
        """A state that the unit has only just made does not replace the cloud's copy. That is asked for instead."""
        for runner in list(self._runners.values()):
            if runner.container and runner.container.state_file and not os.path.exists(runner.files.given_state):
                if not os.path.exists(runner.files.new_state):
                    await self._send(channel, runner)
                elif self._asked.get(runner.files.id) is not channel:
                    self._asked[runner.files.id] = channel
                    channel.start(partial(self._ask_first, channel, runner))

    def take(self, message: Envelope) -> None:
        """An `updateState`. The instance is started anew with it, since a running one would not notice."""
        (item, subject, number), state = InstanceFilter.read(message.data), read_state(message.data)
        runner = self._runners.get(key := instance_id(item or "", subject or "", number or 0))
        if runner is None or runner.assignment is None or not (quota := runner.assignment.config.quotas.state):
            raise NotFoundError("the unit has no such instance, or that has no stateLimit")
        limits.check(len(state), quota, "the size of the state")
        self._checksums[key] = state_checksum(state)
        if state != _content(runner):
            with replacing(runner.files.given_state, 0o600) as file:
                file.write(state)
            runner.restart()
        _mark_known(runner)

    def take_verdict(self, channel: Channel, message: Envelope) -> None:
        """A `stateAcceptance`. In place of a state that it rejects, the cloud's own is asked for."""
        if message.data.text("result") == "rejected":
            log.warning("the cloud has rejected a state: %s", quoted(message.data.text("reason")))
            channel.post(_request(InstanceFilter.read(message.data)))

    async def _ask_first(self, channel: Channel, runner: Runner) -> None:
        if reply := await channel.ask(_request(_identity(runner))):
            try:
                self.take(reply)
            except (OcistoreError, OSError) as error:
                log.warning("the cloud's copy of a state cannot be used: %s", error)
                return  # Ours must not replace it. It is asked for again on the next link.
        _mark_known(runner)
        del self._asked[runner.files.id]

    async def _send(self, channel: Channel, runner: Runner) -> None:
        key, looks = runner.files.id, file_state(runner.container.state_file if runner.container else "")
        if looks == self._looked_at.get(key) or (state := await trio.to_thread.run_sync(_content, runner)) is None:
            return
        if len(state) > limits.STATE_SIZE:
            if self._checksums.get(key) != "too large":
                log.warning("a state of more than %d bytes is not sent to the cloud", limits.STATE_SIZE)
            self._checksums[key] = "too large"
        elif state_checksum(state) != self._checksums.get(key):
            await channel.send({"messageType": "newState", **_identity(runner).to_json(), **state_fields(state)})
            self._checksums[key] = state_checksum(state)
        self._looked_at[key] = looks


def _mark_known(runner: Runner) -> None:
    """The cloud has had its say about a new state, so changes can be sent."""
    with suppress(FileNotFoundError):
        os.unlink(runner.files.new_state)


def _identity(runner: Runner) -> InstanceFilter:
    report = runner.report
    return InstanceFilter(report.item, report.subject, report.number) if report else InstanceFilter()


def _request(instance: InstanceFilter) -> Json:
    return {"messageType": "stateRequest", **instance.to_json(), "default": False}


def _content(runner: Runner) -> bytes | None:
    """None if it does not run."""
    with suppress(OSError), open(runner.container.state_file if runner.container else "", "rb") as file:
        return file.read(limits.STATE_SIZE + 1)
    return None
