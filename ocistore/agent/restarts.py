"""An item's `runParameters`: when an instance that has failed is started again, and when it stays down."""

from typing import NamedTuple

from ocistore.agent.reports import Report
from ocistore.spec.item_config import RunParameters

_BURST = 3
_LONGEST_RETRY = 60


class Ending(NamedTuple):
    """How a container has ended, or has failed to start."""

    reason: str
    exit_code: int | None = None
    ran: float | None = None
    """For how long; None if it never started."""
    is_unhealthy: bool = False


class RestartPolicy(NamedTuple):
    """The `runParameters`, with AosCore's defaults."""

    start_interval: float
    start_burst: int
    restart_interval: float

    @classmethod
    def of(cls, stated: RunParameters) -> "RestartPolicy":
        return cls(
            5 if stated.start_interval is None else stated.start_interval,
            _BURST if stated.start_burst is None else stated.start_burst,
            1 if stated.restart_interval is None else stated.restart_interval,
        )

    def has_failed_too_often(self, report: Report) -> bool:
        """For a trial, which does not wait for `startTimeout` to see a slower series of crashes."""
        return report.failures > (self.start_burst or _BURST)

    def after(self, report: Report, ending: Ending, now: float) -> Report:
        """The time that the agent itself takes to restart it does not count, so a slow node decides like a fast one."""
        report = report._replace(
            state="failed" if report.state == "failed" or ending.is_unhealthy else "activating",
            error=ending.reason,
            exit_code=ending.exit_code,
            failures=report.failures + 1,
            since=now if report.since is None else report.since,
        )
        if ending.ran is None:  # What it lacks may yet come, so it is never given up.
            return report._replace(state="failed") if self.has_failed_too_often(report) else report
        exits, lived = report.exits + 1, report.lived + ending.ran
        if 0 < self.start_burst < exits and lived <= self.start_interval:
            return report._replace(state="failed", stays_down=True)
        return report._replace(exits=exits, lived=lived + self.restart_interval)

    def delay(self, report: Report, ending: Ending) -> float:
        if ending.ran is None:
            return float(min(2 ** min(max(0, report.failures - _BURST), 8), _LONGEST_RETRY))
        return self.restart_interval
