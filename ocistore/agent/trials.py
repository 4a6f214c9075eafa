"""Seeing an update's trial through: its components first, then its instances, and at last the verdict."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trio

from ocistore.agent.alerts import AlertLog
from ocistore.agent.components.records import Handover, save_handovers
from ocistore.agent.components.steps import ComponentSteps, next_to_install
from ocistore.agent.damage_checks import DamageChecks
from ocistore.agent.goal import Goal
from ocistore.agent.judge import Finding, Reports, healed, judge
from ocistore.aos.update import trial, verdicts
from ocistore.aos.update.state import Failure, ItemState, Stage, UpdateState, failure_of
from ocistore.errors import OcistoreError
from ocistore.linux.processes import uptime
from ocistore.spec.names import ItemName
from ocistore.store.clock import system_clock
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_MOST_BOOTS = 6
"""A version that brings the whole node down never lives to fail its trial."""


class Trials:
    """The agent's decisions about the update in force."""

    def __init__(self, store: Store, alerts: AlertLog, damage_checks: DamageChecks) -> None:
        self._store = store
        self._settings = store.settings.agent
        self._alerts = alerts
        self._damage_checks = damage_checks
        self._components = ComponentSteps(store, alerts)
        self._components_ran_from: float | None = None
        self._began = uptime()
        self._unrecorded: Failure | None = None
        self.given_up: tuple[ItemState, ...] | None = None
        """The items in force, if the catalog has not taken their rollback."""

    async def step(self, goal: Goal, reports: Reports) -> bool:
        """Take the next step, and return whether there was one. After it the goal is out of date."""
        state, boot = goal.state, system_clock().boot
        if self._unrecorded and state.reached == self.given_up:
            return await self._fail(state, self._unrecorded)
        if state.is_on_trial and boot not in state.boots:
            with suppress(OcistoreError):  # The trial goes on even on a read-only disk.
                return await self._count_boot(state, boot)
        if unhanded := _never_handed_over(goal):
            return await self._decide(state, partial(trial.tried_again, names=unhanded))
        if outcome := await self._advance_components(goal, reports):
            self._components_ran_from = None
            return outcome is True or await self._fail(state, outcome)
        if names := healed(goal, reports):
            return await self._decide(state, partial(trial.recovered, names=names))
        if not state.is_on_trial or goal.awaits_components:
            return False
        verdict, has_run = judge(goal, reports), self._have_components_run(goal)
        if findings := [each for each in verdict.findings if self._counts(each, goal)]:
            with_way_back = (each for each in findings if trial.has_way_back(state, each.failure.item.name))
            return await self._fail(state, next(with_way_back, findings[0]).failure)
        return verdict.has_passed and has_run and await self._confirm(goal)

    async def _advance_components(self, goal: Goal, reports: Reports) -> bool | Failure:
        """A component is installed once it is known to be whole, and it is known which instances are healthy."""
        if await self._components.take_back(goal):
            return True
        if (component := next_to_install(goal)) is None:
            return await self._components.reboot(goal)
        found = {key: reports.get(key) for key, assignment in goal.assignments.items() if not assignment.blocker}
        states = {key: report.state if report else "activating" for key, report in found.items()}
        is_starting = "activating" in states.values() and uptime() < self._began + self._settings.start_timeout
        if not self._damage_checks.is_damage_ruled_out(component.item.name, goal.damaged) or is_starting:
            return False
        return await self._components.install(goal, component, [key for key in states if states[key] == "active"])

    def _counts(self, finding: Finding, goal: Goal) -> bool:
        """A failure counts once its item is known to be whole, or has had `startTimeout` to be mended."""
        return finding.suspect is None or self._damage_checks.is_damage_ruled_out(finding.suspect, goal.damaged)

    def _have_components_run(self, goal: Goal) -> bool:
        """Like an instance, a component must have run for `healthyAfter`."""
        if not any(handover.candidate for handover in goal.handovers.values()):
            return True
        self._components_ran_from = self._components_ran_from or uptime()
        due = self._components_ran_from + self._settings.healthy_after
        return uptime() >= due and not goal.awaits_reboot

    async def _count_boot(self, state: UpdateState, boot: str) -> bool:
        if len(state.boots) < _MOST_BOOTS:
            return await self._decide(state, lambda now: now._replace(boots=(*now.boots, boot)))
        on_trial = [item for item in state.reached if item.stage is Stage.TRIAL]
        item = max(on_trial, key=lambda item: (trial.has_way_back(state, item.name), item.type == "component"))
        return await self._fail(state, failure_of(item, f"the node has gone down {_MOST_BOOTS} times during its trial"))

    async def _confirm(self, goal: Goal) -> bool:
        if outcome := await self._components.commit(goal):
            return outcome is True or await self._fail(goal.state, outcome)
        passed = {kind: Handover(each.candidate.content) for kind, each in goal.handovers.items() if each.candidate}

        def confirm() -> bool:
            is_done = verdicts.decide(self._store, goal.state, trial.confirmed)
            if is_done and passed:
                save_handovers(self._store.catalog, passed)
            return is_done

        if await trio.to_thread.run_sync(self._store.catalog.atomically, confirm):
            names = (item.label for item in goal.state.reached if item.stage is Stage.TRIAL)
            log.info("the trial is passed by %s", ", ".join(names))
        return True

    async def _fail(self, state: UpdateState, failure: Failure) -> bool:
        name = failure.item.name
        goes_back = trial.has_way_back(state, name)
        decide = verdicts.roll_back if goes_back else verdicts.leave_failed
        try:
            is_done = await trio.to_thread.run_sync(decide, self._store, state, failure)
        except OcistoreError as error:
            if not goes_back or state.reached == self.given_up:
                raise
            self.given_up, self._unrecorded = state.reached, failure
            problem = (
                f"{failure.item.label} has failed ({failure.item.error}), and its rollback cannot be recorded: {error}"
            )
            self._alerts.tell("coreAlert", f"{problem}. The previous versions run all the same", item=name.name)
            return True
        self.given_up = None
        if is_done:
            outcome = "is rolled back" if goes_back else "has failed, and has no version to go back to"
            self._alerts.tell(
                "updateItemInstanceAlert", f"{failure.item.label} {outcome}: {failure.item.error}", item=name.name
            )
        return True

    async def _decide(self, state: UpdateState, step: Callable[[UpdateState], UpdateState]) -> bool:
        await trio.to_thread.run_sync(verdicts.decide, self._store, state, step)
        return True


def _never_handed_over(goal: Goal) -> list[ItemName]:
    """Components that came into force with no agent, or with no handler."""
    return [
        component.item.name
        for kind, component in goal.components.items()
        if component.item.stage is not Stage.TRIAL and goal.handovers.get(kind, Handover()).current != component.content
    ]
