"""Letting queued instances start: after those that make room, after their dependencies, and by falling priority."""

from collections import defaultdict
from collections.abc import Collection

from ocistore.agent.placement import Blocker
from ocistore.agent.runner import Runner, Step


def let_next_start(runners: Collection[Runner]) -> None:
    """One that waits for a dependency holds up no other."""
    if any(runner.step is Step.SETTLING for runner in runners):
        return
    by_item: dict[str, list[Runner]] = defaultdict(list)
    ready: dict[int, list[Runner]] = defaultdict(list)
    assigned = [(runner, runner.assignment) for runner in runners if runner.assignment]
    for runner, assignment in assigned:
        by_item[assignment.item.name].append(runner)
    for runner, assignment in assigned:
        waits = (
            (item, blocker) for item, when in assignment.after if (blocker := _wait_for(item, when, by_item[item]))
        )
        if runner.step is Step.QUEUED and (wait := next(waits, None)):
            runner.keep_waiting(*wait)
        elif runner.step in (Step.QUEUED, Step.STARTING):
            ready[assignment.priority].append(runner)
    for runner in ready[max(ready, default=0)]:
        runner.let_start()


def _wait_for(item: str, condition: str, runners: list[Runner]) -> Blocker | None:
    """Those of an item's instances that have no place here are not waited for, unless none has one."""
    placed = [runner for runner in runners if runner.assignment and not runner.assignment.blocker]
    item = next((each.assignment.codename for each in runners if each.assignment), "") or item
    for runner in placed or runners:
        report = runner.current_report
        is_met = report and (
            report.has_completed or (runner.is_up if condition == "started" else report.state == "active")
        )
        if not is_met and report and report.state != "activating":
            return Blocker(report.state, f"it depends on {item}, which is {report.state}")
        if not is_met:
            return Blocker("activating", f"it waits for {item} to be {condition}")
    return None
