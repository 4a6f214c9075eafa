"""The unit configuration: a versioned document with a policy for each node, or type of node."""

import math
from typing import NamedTuple

import semver

from ocistore.errors import FormatError, quoted
from ocistore.spec.alerts import AlertRules
from ocistore.spec.fields import Fields

_DEFAULT_RATIO = 50


class Ratios(NamedTuple):
    """The shares of an instance's quotas that are set aside for it, in percent."""

    cpu: float | None = None
    ram: float | None = None
    storage: float | None = None
    state: float | None = None


class NodeConfig(NamedTuple):
    """The unit configuration's entry for one node, or for a type of node."""

    id: str = ""
    type: str = ""
    alert_rules: AlertRules = AlertRules()
    ratios: Ratios = Ratios()
    labels: tuple[str, ...] = ()
    priority: int = 0

    @classmethod
    def read(cls, fields: Fields) -> "NodeConfig":
        for identity in ("nodeGroupSubject", *(["node"] if "node" in fields else ())):
            fields.section(identity).require("codename")
        return cls(
            fields.section("node").text("codename"),
            fields.section("nodeGroupSubject").text("codename"),
            AlertRules.read(fields.section("alertRules"), strict=True),
            Ratios(*map(fields.section("resourceRatios").number, ("cpu", "ram", "storage", "state"))),
            fields.texts("labels"),
            fields.integer("priority") or 0,
        )


class UnitConfig(NamedTuple):
    """A unit configuration: its version, and its entries."""

    version: semver.Version
    nodes: tuple[NodeConfig, ...]

    @classmethod
    def parse(cls, data: bytes, what: str) -> "UnitConfig":
        fields = Fields.parse(data, what)
        fields.require("formatVersion", "version")
        version = fields.converted("version", parse_semver, fields.text("version"))
        return cls(version, tuple(map(NodeConfig.read, fields.sections("nodes"))))

    def resolve(self, node_id: str, node_type: str) -> NodeConfig:
        """A node's entry: by its id, else the first of its type, else the defaults."""
        by_id = [node for node in self.nodes if node.id and node.id == node_id]
        by_type = [node for node in self.nodes if node.type == node_type]
        return (*by_id, *by_type, NodeConfig())[0]._replace(id=node_id)


def parse_semver(text: str) -> semver.Version:
    try:
        return semver.Version.parse(text)
    except ValueError:
        raise FormatError(f"{quoted(text, 60)} is not a semantic version, such as 1.2.0") from None


def reserved_size(quota: int, requested: int | None, ratio: float | None) -> int:
    """What is set aside of a quota: the request if there is one, else the node's share."""
    if requested is not None:
        return min(requested, quota)
    return math.floor(quota * min(_DEFAULT_RATIO if ratio is None else ratio, 100) / 100 + 0.5)
