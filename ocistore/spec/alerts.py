"""Alert rules, as the item config and the unit configuration state them."""

import math
from typing import NamedTuple

from ocistore.spec.fields import Fields


class AlertRule(NamedTuple):
    """The two thresholds of an alert, and how long a value must stay past one."""

    min_timeout: float
    min_threshold: float
    max_threshold: float

    @classmethod
    def read(cls, fields: Fields, *, strict: bool, fraction: bool) -> "AlertRule | None":
        if strict:
            fields.require("minThreshold", "maxThreshold")
        read = fields.integer if strict and not fraction else fields.number
        low, high = (read(key, 100 if strict and fraction else math.inf) for key in ("minThreshold", "maxThreshold"))
        if low is not None and high is not None and low > high:
            raise fields.error("minThreshold", "must not be above maxThreshold")
        timeout = fields.duration("minTimeout") or 0
        if high is None:
            fields.remark("maxThreshold", "is missing, so the rule has no effect")
            return None
        scale = 100 if strict and fraction and high > 1 else 1  # AosEdge's documents and its code differ.
        return cls(timeout, (high if low is None else low) / scale, high / scale)


class AlertRules(NamedTuple):
    """The alert rules of a node or of an item."""

    ram: AlertRule | None = None
    cpu: AlertRule | None = None
    download: AlertRule | None = None
    upload: AlertRule | None = None
    partitions: tuple[tuple[str, AlertRule], ...] = ()

    @classmethod
    def read(cls, fields: Fields, *, strict: bool = False) -> "AlertRules":
        """`strict` is for the unit configuration. An item config's units differ from one AosCore to the next."""

        def rule(*spellings: str, fraction: bool) -> AlertRule | None:
            key = fields.first(*spellings)
            return AlertRule.read(fields.section(key), strict=strict, fraction=fraction) if key in fields else None

        partitions = []
        for entry in fields.sections(fields.first("partitions", "usedDisks")):
            if strict:
                entry.require("name")
            name = entry.text("name")
            if not strict and name.removesuffix("s") not in ("storage", "state"):
                entry.remark("name", "is neither storage nor state, so the rule has no effect")
            if found := AlertRule.read(entry, strict=strict, fraction=True):
                partitions.append((name, found))
        return cls(
            rule("ram", fraction=True),
            rule("cpu", fraction=True),
            rule("download", "inTraffic", fraction=False),
            rule("upload", "outTraffic", fraction=False),
            tuple(partitions),
        )


class Alert:
    """The alert on one value. It rises above the upper threshold and falls below the lower, each after the timeout."""

    def __init__(self, rule: AlertRule) -> None:
        self.rule, self.raised = rule, False
        self._crossed_at: float | None = None

    def observe(self, value: float, now: float) -> bool:
        """Take a new value. Returns whether it has just risen or fallen."""
        if not (value < self.rule.min_threshold if self.raised else value >= self.rule.max_threshold):
            self._crossed_at = None
            return False
        if self._crossed_at is None:
            self._crossed_at = now
        if now - self._crossed_at < self.rule.min_timeout:
            return False
        self.raised, self._crossed_at = not self.raised, None
        return True
