"""Keeping the runners in step with the store: one for each desired instance, and none for any other."""

import logging
import time
from collections.abc import Callable

import trio

from ocistore.agent.alerts import AlertLog
from ocistore.agent.damage_checks import DamageChecks
from ocistore.agent.files import InstanceFiles, known_instances
from ocistore.agent.goal import Goal, read_goal
from ocistore.agent.judge import Reports, judge
from ocistore.agent.logs import delete_logs_but
from ocistore.agent.reports import Report
from ocistore.agent.runner import Runner
from ocistore.agent.start_order import let_next_start
from ocistore.agent.trials import Trials
from ocistore.aos.update.trial import has_way_back
from ocistore.daemon.periodic import start_periodic
from ocistore.errors import OcistoreError
from ocistore.linux.files import FILE_TIME_STEP, file_state
from ocistore.linux.processes import uptime
from ocistore.network.cni import what_is_missing
from ocistore.network.membership import reserve
from ocistore.network.roster import Peer
from ocistore.spec.instances import instance_id
from ocistore.spec.names import ItemName
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_TICK = 0.5
_WORKERS = 4
"""How many instances are started or stopped at once."""


class Supervisor:
    """The agent's runners, and the goal that they are held to."""

    def __init__(self, store: Store, tasks: trio.Nursery, alerts: AlertLog, offline_for: Callable[[], float]) -> None:
        self._store, self._tasks, self._alerts, self._offline_for = store, tasks, alerts, offline_for
        self._workers, self._reading = trio.CapacityLimiter(_WORKERS), trio.Lock()
        self._has_news, self._is_trial_due = trio.Event(), trio.Event()
        self._damage_checks = DamageChecks(store, tasks, self._read_again)
        self._trials = Trials(store, alerts, self._damage_checks)
        self._sources: object = None
        self._seen: dict[str, Report] = {}
        self._peers: list[Peer] | None = None
        self._left_failed: set[ItemName] = set()
        self.runners: dict[str, Runner] = {}
        self.goal: Goal | None = None
        self.on_change: Callable[[], None] = lambda: None
        """What is called when the unit status may have changed."""

    def start(self) -> None:
        start_periodic(self._tasks, "follow the desired status", self._follow, every=0, first=0, rest=2)
        start_periodic(self._tasks, "go on with the trial", self._follow_trial, every=0, first=0, rest=2)

    def suspects(self) -> set[ItemName]:
        """The items whose instances may have failed of damage: from a failure, until that is ruled out or is over."""
        return self._damage_checks.suspects().union(
            runner.assignment.item
            for key, runner in self.runners.items()
            if runner.assignment and runner.report and runner.report.state == "failed"
            if runner.current_report != self._seen.get(key)  # It is new, or a restart is due.
        )

    async def _follow(self) -> None:
        with trio.move_on_after(_TICK):
            await self._has_news.wait()
        has_news, self._has_news = self._has_news.is_set(), trio.Event()
        for runner in self.runners.values():
            runner.check_start_timeout()
        if has_news:
            self._take_note()
            let_next_start(self.runners.values())
        has_changed = await self._refresh()
        if has_news or has_changed:
            self.on_change()
        if has_news or has_changed or (self.goal and (self.goal.state.is_on_trial or self.goal.awaits_reboot)):
            self._is_trial_due.set()

    async def _follow_trial(self) -> None:
        await self._is_trial_due.wait()
        self._is_trial_due = trio.Event()
        await self._refresh()
        while self.goal and await self._trials.step(self.goal, self._reports()):
            await self._refresh(is_forced=True)

    async def _refresh(self, *, is_forced: bool = False) -> bool:
        """Read the goal again if what it comes from has changed, and return whether it had."""
        if not is_forced and self._sources == self._look_at_sources():
            return False
        async with self._reading:
            sources, began = self._look_at_sources(), uptime()
            goal = await trio.to_thread.run_sync(read_goal, self._store, self._offline_for(), self._trials.given_up)
            await self._reserve_addresses(goal)
            dismissed = self.goal.witnesses - goal.witnesses if self.goal else set()
            self._sources, self.goal = sources, goal
            self._assign(goal)
            self._delete_old_logs()
        mended = self._damage_checks.take_mended(goal.damaged, began)
        for key, runner in self.runners.items():  # It has failed of damage, or of a component, that is gone now.
            has_new_chance = runner.assignment and (runner.assignment.item in mended or key in dismissed)
            if has_new_chance and runner.report and runner.report.failures:
                runner.restart()
        return True

    def _look_at_sources(self) -> object:
        """What changes when the goal may have. A fresh file is read once more, when a further write would show."""
        settings, offline_for = self._store.settings, self._offline_for()
        files = self._store.layout.catalog, settings.unit_config_file, settings.node.resources_file
        lifetimes = {each.config.offline_ttl for each in self.goal.assignments.values()} if self.goal else set()
        states = list(map(file_state, files))
        is_fresh = any(state and abs(time.time() - state[2] / 1e9) < FILE_TIME_STEP for state in states)
        has_expired = self.goal is not None and time.time() >= self.goal.expires_at
        return *states, is_fresh, has_expired, {each for each in lifetimes if each and each <= offline_for}

    def _assign(self, goal: Goal) -> None:
        if any(has_way_back(goal.state, each.failure.item.name) for each in judge(goal, {}).findings):
            return  # It does not fit, and is about to be rolled back. So the previous version is not stopped for it.
        known = [files.id for files in known_instances(self._store)]
        for key in dict.fromkeys((*goal.assignments, *self.runners, *known)):
            if key not in self.runners:
                self.runners[key] = Runner(self._store, InstanceFiles(self._store, key), self._workers, self._tell)
                self._tasks.start_soon(self._run, self.runners[key])
            runner, assignment = self.runners[key], goal.assignments.get(key)
            runner.assign(assignment)
            is_tried_again = assignment and goal.is_on_trial(assignment.item) and assignment.item in self._left_failed
            if is_tried_again and runner.report and runner.report.state == "failed":
                runner.restart()
        self._left_failed = {each.item.name for each in goal.state.failures}
        self._tell()

    async def _run(self, runner: Runner) -> None:
        await runner.run()
        del self.runners[runner.files.id]
        self._seen.pop(runner.files.id, None)
        self._delete_old_logs()
        self._tell()

    def _take_note(self) -> None:
        """Of each failure: its item is verified, and there is an alert once the instance counts as failed."""
        for key, runner in self.runners.items():
            report, before = runner.current_report, self._seen.get(key)
            if report is None or runner.assignment is None or report == before:
                continue
            self._seen[key], item = report, runner.assignment.item
            if report.failures > (before.failures if before else 0):
                self._damage_checks.open(item, has_been_healthy=report.failures == 1)
            if report.state == "failed" and not (before and before.state == "failed"):
                tag = "resourceAllocateAlert" if report.is_barred else "updateItemInstanceAlert"
                self._alerts.tell_of(report, tag)

    def _reports(self) -> Reports:
        return {key: runner.current_report for key, runner in self.runners.items()}

    def _read_again(self) -> None:
        self._sources = None
        self._tell()

    def _tell(self) -> None:
        self._has_news.set()

    async def _reserve_addresses(self, goal: Goal) -> None:
        peers = [
            Peer(key, (each.item.name, *filter(None, [each.codename])), each.subject, each.number, each.config.hostname)
            for key, each in goal.assignments.items()
            if not each.blocker
        ]
        if peers != self._peers and not what_is_missing(self._store.settings.node.network):
            try:
                await trio.to_thread.run_sync(reserve, self._store, peers)
                self._peers = peers
            except (OcistoreError, OSError) as error:
                log.error("cannot give the instances their addresses: %s", error)

    def _delete_old_logs(self) -> None:
        """Those that a rollback would bring back, or has taken away, keep theirs."""
        if self.goal:
            state = self.goal.state
            entries = *state.instances, *state.previous_instances, *state.abandoned_instances
            listed = (instance_id(each.item, each.subject, number) for each in entries for number in range(each.number))
            delete_logs_but(self._store.settings.agent.log_dir, {*self.runners, *listed})
