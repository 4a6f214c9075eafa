"""Evaluating the alert rules of the unit configuration and of each item config, at each measurement."""

import logging
import os
import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ocistore.agent.alerts import AlertEntry, AlertLog
from ocistore.agent.goal import Goal
from ocistore.agent.placement import Assignment
from ocistore.agent.usage import NODE, Usage
from ocistore.linux.cgroups import total_ram
from ocistore.linux.processes import uptime
from ocistore.spec.alerts import Alert, AlertRule, AlertRules
from ocistore.spec.node import NodeSettings

log = logging.getLogger("ocistore")

_VOLUMES = {"storages": "storage", "states": "state"}


class _Reading(NamedTuple):
    """A value that a rule is about."""

    parameter: str
    rule: AlertRule
    value: float | None
    """In the rule's unit; None while it is unknown."""
    text: str


class Monitor:
    """The state of each rule's alert."""

    def __init__(self, node: NodeSettings, alerts: AlertLog) -> None:
        self._node, self._log = node, alerts
        self._alerts: dict[tuple[object, ...], Alert] = {}

    def evaluate(self, goal: Goal, usages: Mapping[str, Usage]) -> None:
        """The alert of a rule that has gone falls, and so does that of an instance which has."""
        earlier, self._alerts = self._alerts, {}
        standing = {entry.key for entry in self._log.standing}
        for entry, reading in self._readings(goal, usages):
            alert = self._alerts[entry.key] = earlier.get(entry.key) or Alert(reading.rule)
            alert.rule, alert.raised = reading.rule, entry.key in standing
            if reading.value is not None and alert.observe(reading.value, uptime()):
                if alert.raised:
                    log.warning("alert raised: %s", entry.message)
                    self._log.add(entry)
                else:
                    log.info("alert fell: %s", entry.message.replace("has reached", "is back at"))
                    self._log.let_fall(entry.key)
        for key in standing.difference(self._alerts):
            self._log.let_fall(key)

    def _readings(self, goal: Goal, usages: Mapping[str, Usage]) -> Iterator[tuple[AlertEntry, _Reading]]:
        cores, now = os.cpu_count() or 1, time.time()
        for each in _read(goal.alert_rules, usages[NODE], total_ram(), cores):
            message = f"the node's {each.parameter} has reached {each.text}"
            yield AlertEntry(now, "systemQuotaAlert", message, None, None, None, each.parameter, each.value), each
        for key, assignment in goal.assignments.items():
            who = assignment.item.name, assignment.subject, assignment.number
            usage, label = usages.get(key), f"{assignment.codename or assignment.item.name}:{assignment.item.version}"
            for each in _read(assignment.config.alert_rules, usage, *self._limits(assignment, cores)) if usage else ():
                message = f"the {each.parameter} of {label} has reached {each.text}"
                yield AlertEntry(now, "instanceQuotaAlert", message, *who, each.parameter, each.value), each

    def _limits(self, assignment: Assignment, cores: int) -> tuple[int, float]:
        """The RAM and the cores that an instance's shares are of: its quotas, or else all that the node has."""
        quotas = assignment.config.quotas
        share = quotas.cpu_dmips / self._node.max_dmips if quotas.cpu_dmips else (quotas.cpu_percent or 100) / 100
        return quotas.ram or total_ram(), cores * min(1, share)


def _read(rules: AlertRules, usage: Usage, ram: int, cores: float) -> Iterator[_Reading]:
    if rules.ram:
        yield _share("ram", rules.ram, usage.ram, ram)
    if rules.cpu:
        yield _share("cpu", rules.cpu, usage.cpu, cores)
    for name, rule, rate in (("upload", rules.upload, usage.upload), ("download", rules.download, usage.download)):
        if rule:
            yield _Reading(name, rule, rate, f"{rate or 0:,.0f} bytes a second")
    for name, rule in rules.partitions:
        if found := usage.partitions.get(name) or usage.partitions.get(_VOLUMES.get(name, "")):
            yield _share(name, rule, *found)


def _share(parameter: str, rule: AlertRule, used: float | None, total: float) -> _Reading:
    """An item's thresholds are fractions up to 1, percentages up to 100, and above that bytes, as in AosCore 7."""
    share = (used or 0) / total if total else 0
    value = share if rule.max_threshold <= 1 else 100 * share if rule.max_threshold <= 100 else used
    return _Reading(parameter, rule, None if used is None else value, f"{share:.0%}")
