"""The partitions that the unit configuration has alert rules for, and whether those alerts stand."""

from typing import NamedTuple

from ocistore.node.unit_config import own_node_config
from ocistore.space.partition import capacity
from ocistore.spec.alerts import AlertRule
from ocistore.store.store import Store

WATCHING = "watching alerts"
"""The flag that a daemon shows while it follows the partitions."""


class Watch(NamedTuple):
    """A partition that an alert rule names."""

    name: str
    rule: AlertRule
    usage: float | None
    """The share that is not free; None if the settings know no such partition."""

    @property
    def flag(self) -> str:
        return f"alert {self.name}"


def watches(store: Store) -> list[Watch]:
    def usage(name: str) -> float | None:
        if name not in store.settings.node.partitions:
            return None
        found = capacity(store.settings.node.partitions[name])
        return 1 - found.free.bytes / found.total if found.total else 0

    return [Watch(name, rule, usage(name)) for name, rule in own_node_config(store).alert_rules.partitions]


def is_raised(store: Store, watch: Watch) -> bool:
    """Whether an alert stands. Only a daemon knows how long a partition has been full; with none, usage decides."""
    with store.leases() as leases:
        if leases.has_flag(WATCHING):
            return leases.has_flag(watch.flag)
    return watch.usage is not None and watch.usage >= watch.rule.max_threshold
