"""Taking each type of component from its handler's `install`, through any reboot, to `commit` or `revert`."""

import logging
from collections.abc import Collection

import trio

from ocistore.agent.alerts import AlertLog
from ocistore.agent.components.programs import call
from ocistore.agent.components.records import Candidate, Component, Handover, Phase, save_handovers
from ocistore.agent.goal import Goal
from ocistore.agent.jobs import Job
from ocistore.agent.program_error import exit_code_of
from ocistore.aos.update.state import Failure, Stage, failure_of
from ocistore.daemon.tasks import work
from ocistore.errors import OcistoreError
from ocistore.linux.processes import uptime
from ocistore.store.clock import system_clock
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

LOCK = "agent's components"
_STANDING = Phase.TRIAL, Phase.COMMITTED
_REVERT_TRIES, _REVERT_PAUSE = 3, 2
_REBOOT_AGAIN = 60


class ComponentSteps:
    """The steps that components take. Each is recorded before it is taken, and after it the goal is out of date."""

    def __init__(self, store: Store, alerts: AlertLog) -> None:
        self._store, self._alerts = store, alerts
        self._reboots: list[float] = []
        """When the node was told to reboot."""

    async def take_back(self, goal: Goal) -> bool:
        """Revert the next candidate that is no longer wanted, and return whether there was one."""
        for kind, handover in goal.handovers.items():
            candidate, wanted = handover.candidate, goal.components.get(kind)
            if candidate and not (wanted and wanted.content == candidate.content and candidate.phase in _STANDING):
                await self._revert(kind, handover)
                return True
        return False

    async def commit(self, goal: Goal) -> bool | Failure:
        """Commit the next candidate, and return whether there was one."""
        for kind, handover in goal.handovers.items():
            if handover.candidate and handover.candidate.phase is Phase.TRIAL:
                try:
                    await self._hand_over(kind, handover, "commit", handover.at(Phase.COMMITTED))
                except OcistoreError as error:
                    return _failure(goal.components[kind], error)
                return True
        return False

    async def install(self, goal: Goal, component: Component, healthy: Collection[str]) -> bool | Failure:
        """`healthy` are the ids of the instances that are."""
        candidate = Candidate(component.item.name, component.content, Phase.INSTALLING, tuple(sorted(healthy)))
        handover = goal.handovers.get(component.type, Handover())._replace(candidate=candidate)
        await self._save(component.type, handover)
        try:
            await self._hand_over(component.type, handover, "install", handover.at(Phase.TRIAL))
        except OcistoreError as error:
            return _failure(component, error)
        return True

    async def reboot(self, goal: Goal) -> bool | Failure:
        """One reboot serves all the handlers that have asked for it."""
        asking = [kind for kind, each in goal.handovers.items() if each.awaits_reboot]
        settings = self._store.settings.agent
        if not asking:
            self._reboots.clear()
            return False
        on_trial = [each for kind, each in goal.components.items() if kind in asking and each.item.stage is Stage.TRIAL]
        if on_trial and self._reboots and uptime() > self._reboots[0] + settings.start_timeout:
            self._reboots.clear()
            return _failure(on_trial[0], OcistoreError(f"no reboot has come within {settings.start_timeout:g} s"))
        if not self._reboots or uptime() > self._reboots[-1] + _REBOOT_AGAIN:
            log.warning("rebooting, as the handler of %s asks", ", ".join(asking))
            self._reboots.append(uptime())
            try:
                await trio.to_thread.run_sync(call, settings.reboot_command, {}, _REBOOT_AGAIN, abandon_on_cancel=True)
            except OcistoreError as error:
                self._alerts.tell("coreAlert", f"the node cannot be rebooted: {error}")
        return False

    async def _revert(self, kind: str, handover: Handover) -> None:
        """A handler that keeps failing is given up, so that a later version can still be installed."""
        assert handover.candidate is not None
        done = Handover(handover.current)
        await self._save(kind, handover.at(Phase.REVERTING)._replace(reboot_from=""))
        for tries_left in reversed(range(_REVERT_TRIES)):
            try:
                await self._hand_over(kind, handover, "revert", done)
                return
            except OcistoreError as error:
                problem = f"{handover.candidate.name} cannot be reverted: {error}"
            await trio.sleep(_REVERT_PAUSE if tries_left else 0)
        self._alerts.tell("coreAlert", problem)
        await self._save(kind, done)

    async def _hand_over(self, kind: str, handover: Handover, action: str, afterwards: Handover) -> None:
        assert handover.candidate is not None
        log.info("asking the handler of %s to %s %s", kind, action, handover.candidate.name)
        with trio.CancelScope(shield=True):
            needs_reboot = await work(self._store, Job.HAND_OVER, kind, handover.candidate, action, lock=LOCK)
            await self._save(kind, afterwards._replace(reboot_from=system_clock().boot if needs_reboot else ""))

    async def _save(self, kind: str, handover: Handover) -> None:
        await trio.to_thread.run_sync(save_handovers, self._store.catalog, {kind: handover})


def next_to_install(goal: Goal) -> Component | None:
    for kind, component in goal.components.items():
        handover = goal.handovers.get(kind, Handover())
        is_new = handover.candidate is None and handover.current != component.content
        if is_new and component.item.stage is Stage.TRIAL and not handover.awaits_reboot:
            return component
    return None


def _failure(component: Component, error: OcistoreError) -> Failure:
    return failure_of(component.item, str(error), exit_code_of(error))
