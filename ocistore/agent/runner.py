"""Keeping one instance as it is assigned: starting it, watching it, restarting it, and stopping it."""

import logging
import os
import time
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import trio

from ocistore.agent.containers import Container
from ocistore.agent.files import InstanceFiles
from ocistore.agent.health import follow_health, wait_for_exit
from ocistore.agent.jobs import Job
from ocistore.agent.logs import read_log
from ocistore.agent.placement import Assignment, Blocker
from ocistore.agent.program_error import exit_code_of
from ocistore.agent.reports import Report
from ocistore.agent.restarts import Ending, RestartPolicy
from ocistore.aos.protocol.own_keys import LOG_ENDS
from ocistore.daemon.tasks import work
from ocistore.errors import OcistoreError
from ocistore.linux.processes import uptime
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_LAST_LINES, _LINE_LENGTH = 5, 160
_SHORT_PAUSE = 5
"""A bundle is released for a longer one, so that its storage and its ports are free meanwhile."""


class Step(Enum):
    """Where a runner stands in the order of starts."""

    SETTLING = auto()
    """It is finding out what it has to do, or is stopping its container to make room."""
    QUEUED = auto()
    STARTING = auto()
    STEADY = auto()


class Runner:
    """The keeper of one instance. `tell` is called whenever its step or its report has changed."""

    def __init__(
        self, store: Store, files: InstanceFiles, workers: trio.CapacityLimiter, tell: Callable[[], None]
    ) -> None:
        self._store, self._settings, self._workers, self._tell = store, store.settings.agent, workers, tell
        self.files, self.step = files, Step.SETTLING
        self.assignment: Assignment | None = None
        self.report: Report | None = None
        self.container: Container | None = None
        self._serving, self._turn, self._is_restart_due = trio.CancelScope(), trio.Event(), False
        self._is_unsaved = False

    @property
    def current_report(self) -> Report | None:
        """The report, if it is about what is assigned now."""
        report, assignment = self.report, self.assignment
        is_current = report and assignment and report.content == assignment.content and not self._is_restart_due
        return report if is_current and self.step is not Step.SETTLING else None

    @property
    def is_up(self) -> bool:
        return bool(self.container and self.assignment and self.container.content == self.assignment.content)

    @property
    def is_at_rest(self) -> bool:
        """Whether it has done what it can, or waits for a dependency."""
        return self.step is Step.STEADY or (self.step is Step.QUEUED and bool(self.report and self.report.error))

    def assign(self, assignment: Assignment | None) -> None:
        """With None the instance is stopped and forgotten. Only a new content or blocker disturbs it."""
        before, self.assignment = self.assignment, assignment
        if (before and (before.content, before.blocker)) != (assignment and (assignment.content, assignment.blocker)):
            self._interrupt()

    def restart(self) -> None:
        """Start it anew, even if it had been given up."""
        self._is_restart_due = True
        self._interrupt()

    def let_start(self) -> None:
        self.step = Step.STARTING
        self._turn.set()

    def keep_waiting(self, item: str, blocker: Blocker) -> None:
        """While it is queued, and the item that it depends on is not ready."""
        self._update(state=blocker.state, error=blocker.reason, waits_for=item)

    def check_start_timeout(self) -> None:
        """It has failed if it cannot be healthy within `startTimeout`. It is restarted all the same."""
        report, timeout = self.report, self._settings.start_timeout
        if report and self._is_unsaved:
            self._set(report)
        if report and report.state == "activating" and report.since is not None and uptime() > report.since + timeout:
            cause = f"; {report.error}" if report.error else ""
            self._update(state="failed", error=f"it has not become healthy within {timeout:g} s{cause}")

    async def run(self) -> None:
        """Returns when it has no assignment, and has left nothing behind."""
        await trio.to_thread.run_sync(self._adopt, abandon_on_cancel=True)
        while True:
            with trio.CancelScope() as self._serving:
                try:
                    if self.assignment is None:
                        await self._work(Job.REMOVE, self.files)
                        if self.assignment is None:
                            return
                        self.report = None
                    else:
                        await self._serve(self.assignment)
                except (OcistoreError, OSError) as error:
                    log.error("cannot look after %s: %s", self.report.label if self.report else "an instance", error)
                    self._take(Step.STEADY)
                    await trio.sleep(_SHORT_PAUSE)

    def _adopt(self) -> None:
        with named_lock(self._store.layout, self.files.lock):  # A job of the last agent may still be at work.
            self.report, self.container = Report.load(self.files), Container.load(self.files)
        if self.report and self.report.since is not None:  # The time in which nobody looked is not held against it.
            self.report = self.report._replace(since=uptime())

    def _interrupt(self) -> None:
        self.step = Step.SETTLING
        self._serving.cancel()

    async def _serve(self, assignment: Assignment) -> None:
        is_restart, self._is_restart_due = self._is_restart_due, False
        if assignment.blocker:
            await self._stand_by(assignment, assignment.blocker)
        report = self.report
        if is_restart or report is None or report.is_barred or report.content != assignment.content:
            restarts = report.restarts + 1 if is_restart and report and report.content == assignment.content else 0
            self._set(_first_report(assignment)._replace(restarts=restarts))
        if is_restart and self.container:
            self.container = self.container._replace(content="")
        policy = RestartPolicy.of(assignment.config.run_parameters)
        while self.report and not self.report.stays_down:
            ending = None if self.is_up else await self._start(assignment)
            self._take(Step.STEADY)
            await self._recover(ending or await self._watch(), policy)
        await self._stop()
        self._take(Step.STEADY)
        await trio.sleep_forever()

    async def _stand_by(self, assignment: Assignment, blocker: Blocker) -> None:
        await self._stop()
        report = _first_report(assignment)._replace(state=blocker.state, error=blocker.reason, is_barred=True)
        if blocker.reason and report != self.report:
            log.warning("%s is %s: %s", report.label, blocker.state, blocker.reason)
        self._set(report)
        self._take(Step.STEADY)
        await trio.sleep_forever()

    async def _start(self, assignment: Assignment) -> Ending | None:
        """Only its first start waits for its turn."""
        assert self.report is not None
        if not self.report.failures:
            self._turn = trio.Event()
            self._take(Step.QUEUED)
            await self._turn.wait()
            self._update(state="activating", error="", waits_for="", since=uptime())
        try:
            await self._work(Job.START, assignment)
        except OcistoreError as error:
            return Ending(f"it cannot be started: {error}", exit_code_of(error))
        log.info("started %s", self.report.label)
        self._update(restarts=self.report.restarts + bool(self.report.failures))
        return None

    async def _watch(self) -> Ending:
        """Until its container ends, or is unhealthy."""
        container, endings = self.container, list[Ending]()
        assert container is not None
        began = time.time() - (uptime() - container.started) - 1

        async def watch_health() -> None:
            reason = await follow_health(self.files, container, self._settings.healthy_after, self._found_healthy)
            endings.append(Ending(reason, is_unhealthy=True))
            watching.cancel_scope.cancel()

        async with trio.open_nursery() as watching:
            watching.start_soon(watch_health)
            code = await wait_for_exit(self.files, container)
            endings.append(Ending("it has ended" if code is None else f"it exited with code {code}", code))
            watching.cancel_scope.cancel()
        ran, said = uptime() - container.started, await trio.to_thread.run_sync(self._last_words, began)
        return endings[0]._replace(reason=endings[0].reason + said, ran=ran)

    async def _recover(self, ending: Ending, policy: RestartPolicy) -> None:
        """Report a failure, and wait until it is time to start again."""
        report, assignment, settings = self.report, self.assignment, self._settings
        assert report is not None and assignment is not None
        if ending.exit_code == 0 and assignment.may_complete and report.state != "active":
            log.info("%s has completed", report.label)
            self._set(report._replace(state="inactive", error="", exit_code=0, stays_down=True))
            return
        report = policy.after(report, ending, uptime())
        delay = policy.delay(report, ending)
        if ending.ran is not None and delay + settings.healthy_after > settings.start_timeout:
            report = report._replace(state="failed")
        log.warning("%s: %s%s", report.label, ending.reason, ". It stays down" if report.stays_down else "")
        self._set(report)
        if not report.stays_down:
            if ending.ran is not None:  # Otherwise what it may still have is the container of the last version.
                self.container = None
                if ending.is_unhealthy or delay > _SHORT_PAUSE:
                    await self._stop()
            await trio.sleep(delay)

    def _found_healthy(self) -> None:
        """A container that has ended while the agent was down is past `healthyAfter` too."""
        if self.report and self.report.state != "active" and self.container and self.container.process.is_running():
            log.info("%s is healthy", self.report.label)
            self._update(state="active", error="", exit_code=None, failures=0, since=None)

    def _last_words(self, since: float) -> str:
        lines = [line.text[:_LINE_LENGTH] for line in read_log(self.files.log, tail=_LAST_LINES) if line.time >= since]
        return LOG_ENDS + " | ".join(lines) if lines else ""

    async def _stop(self) -> None:
        if os.path.exists(self.files.bundle):
            await self._work(Job.STOP, self.files)

    async def _work(self, job: Job, subject: object) -> None:
        """It is not cancelled once it has begun, so that `container` stays true."""
        async with self._workers:
            try:
                about = self.report.label if self.report else ""
                await work(self._store, job, subject, lock=self.files.lock, about=about)
            finally:
                self.container = Container.load(self.files)

    def _take(self, step: Step) -> None:
        if not self._serving.cancel_called:
            self.step = step
            self._tell()

    def _update(self, **fields: Any) -> None:
        assert self.report is not None
        self._set(self.report._replace(**fields))

    def _set(self, report: Report) -> None:
        """While the container of another version still runs, the saved report stays that one's."""
        is_new, self.report = report != self.report, report
        container = self.container
        is_replacing = container and container.version != report.version and container.process.is_running()
        if not is_replacing and report != Report.load(self.files):
            self._save(report)
        if is_new:
            self._tell()

    def _save(self, report: Report) -> None:
        """If `runtimeDir` is full, supervision goes on, and the report is saved later."""
        was_unsaved, self._is_unsaved = self._is_unsaved, False
        try:
            report.save(self.files)
        except OSError as error:
            self._is_unsaved = True
            if not was_unsaved:
                log.error("cannot record the state of %s: %s", report.label, error.strerror)


def _first_report(assignment: Assignment) -> Report:
    return Report(*assignment.item, assignment.subject, assignment.number, assignment.codename, assignment.content)
