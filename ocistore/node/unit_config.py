"""The installed unit configuration, and the partition alerts that it asks for."""

import os
from typing import NamedTuple

from ocistore.errors import NotFoundError, OcistoreError, StateError
from ocistore.linux.files import replacing
from ocistore.space.partition import capacity
from ocistore.spec.alerts import AlertRule
from ocistore.spec.fields import read_document
from ocistore.spec.unit_config import NodeConfig, UnitConfig
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

WATCHING = "watching alerts"
"""The flag that a daemon shows while it follows the partitions."""


class Installed(NamedTuple):
    state: str
    """`absent`, `installed` or `failed`."""
    config: UnitConfig | None = None
    error: str | None = None

    def resolve(self, node_id: str, node_type: str) -> NodeConfig:
        return self.config.resolve(node_id, node_type) if self.config else NodeConfig(id=node_id)


class Watch(NamedTuple):
    """A partition that an alert rule names."""

    name: str
    rule: AlertRule
    usage: float | None
    """The share that is not free; None if the settings know no such partition."""

    @property
    def flag(self) -> str:
        return f"alert {self.name}"


def load_unit_config(store: Store) -> Installed:
    path = store.settings.unit_config_file
    try:
        return Installed("installed", UnitConfig.parse(read_document(path, "the unit configuration"), path))
    except NotFoundError:
        return Installed("absent")
    except OcistoreError as error:
        return Installed("failed", error=str(error))


def install_unit_config(store: Store, data: bytes, what: str) -> None:
    new, path = UnitConfig.parse(data, what).version, store.settings.unit_config_file
    with named_lock(store.layout, "unit configuration"):
        if (old := load_unit_config(store).config) and new <= old.version:
            problem = "already exists" if new == old.version else f"is in the wrong state: {old.version} is installed"
            raise StateError(f"the unit configuration {new} {problem}. Give it a higher version")
        os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
        with replacing(path, 0o600) as file:
            file.write(data)


def own_node_config(store: Store) -> NodeConfig:
    return load_unit_config(store).resolve(store.settings.node.id, store.settings.node.type)


def watches(store: Store) -> list[Watch]:
    def usage(name: str) -> float | None:
        if name not in store.settings.node.partitions:
            return None
        found = capacity(store.settings.node.partitions[name])
        return 1 - found.free.bytes / found.total if found.total else 0

    return [Watch(name, rule, usage(name)) for name, rule in own_node_config(store).alert_rules.partitions]


def is_raised(store: Store, watch: Watch) -> bool:
    """Only a daemon knows for how long a partition has been full. With none, the present usage decides."""
    with store.leases() as leases:
        if leases.has_flag(WATCHING):
            return leases.has_flag(watch.flag)
    return watch.usage is not None and watch.usage >= watch.rule.max_threshold
