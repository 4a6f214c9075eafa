"""Judging an update on trial by its instances. It is a pure function of the goal and the reports."""

from collections.abc import Mapping
from typing import NamedTuple

from ocistore.agent.goal import Goal
from ocistore.agent.placement import Assignment
from ocistore.agent.reports import Report
from ocistore.agent.restarts import RestartPolicy
from ocistore.aos.update.state import Failure, ItemState, Stage, failure_of
from ocistore.spec.names import ItemName

Reports = Mapping[str, Report | None]
"""By the instances' ids; None while one has no report on what it is assigned."""


class Finding(NamedTuple):
    """An item on trial that has failed."""

    failure: Failure
    suspect: ItemName | None
    """The item that the failed instance ran. If that is damaged, the failure says nothing about the update."""
    waits_for: str = ""
    """The item whose own failure has kept it from starting."""


class Verdict(NamedTuple):
    """What has failed; and whether all that is on trial is healthy."""

    findings: list[Finding]
    has_passed: bool


def judge(goal: Goal, reports: Reports) -> Verdict:
    """An instance speaks for its own item. One that was healthy before a component came speaks for that too.

    An item that only depends on a failed one is judged after that one, and is not to blame.
    """
    on_trial = {item.name: item for item in goal.state.reached if item.stage is Stage.TRIAL}
    witnessed = {
        key: goal.components[kind].item
        for kind, handover in goal.handovers.items()
        for key in (handover.candidate.witnesses if handover.candidate and kind in goal.components else ())
    }
    left_failed = {each.item.name.name for each in goal.state.failures}
    findings, has_passed = [], True
    for key, assignment in goal.assignments.items():
        item = on_trial.get(assignment.item) or witnessed.get(key)
        if item is None or (item.type == "component" and item.name == assignment.item):
            continue
        if assignment.blocker:
            has_passed &= not assignment.blocker.is_temporary
            if assignment.blocker.state == "failed" and key in goal.fitted_before and item.name == assignment.item:
                findings.append(Finding(failure_of(item, assignment.blocker.reason), None))
        elif (report := reports.get(key)) and _has_failed(assignment, report):
            failure = _failure(item, assignment, report)._replace(is_culprit=report.waits_for not in left_failed)
            findings.append(Finding(failure, assignment.item, report.waits_for))
        elif not report or report.state == "activating" or report.waits_for:
            has_passed = False
    failing = {each.failure.item.name.name for each in findings if each.failure.item.name == each.suspect}
    return Verdict([each for each in findings if each.waits_for not in failing], has_passed and not findings)


def healed(goal: Goal, reports: Reports) -> list[ItemName]:
    """The items that were left failed, and whose instances have all become healthy since."""
    states: dict[ItemName, set[str]] = {each.item.name: set() for each in goal.state.failures}
    for key, assignment in goal.assignments.items():
        if assignment.item in states and not assignment.blocker:
            states[assignment.item].add(report.state if (report := reports.get(key)) else "")
    return [name for name, found in states.items() if found == {"active"}]


def _has_failed(assignment: Assignment, report: Report) -> bool:
    return report.state == "failed" or RestartPolicy.of(assignment.config.run_parameters).has_failed_too_often(report)


def _failure(item: ItemState, assignment: Assignment, report: Report) -> Failure:
    error = report.error if item.name == assignment.item else f"{report.label} has failed with it: {report.error}"
    return failure_of(item, error, report.exit_code)
