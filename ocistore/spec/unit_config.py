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
        fields.ignore("devices resources")  # AosCore 7 and 8 have them here.
        is_of_protocol_6 = fields.first("nodeGroupSubject", "nodeType", "nodeId") != "nodeGroupSubject"
        ratios = fields.section("resourceRatios")
        for name in Ratios._fields:
            if (ratios.number(name) or 0) > 100:
                ratios.remark(name, "is above 100, and counts as 100")
        return cls(
            _codename(fields, "node") if "node" in fields else fields.text("nodeId"),
            fields.text("nodeType") if is_of_protocol_6 else _codename(fields, "nodeGroupSubject"),
            AlertRules.read(fields.section("alertRules"), strict=True),
            Ratios(*map(ratios.number, Ratios._fields)),
            fields.texts("labels"),
            fields.integer("priority") or 0,
        )


class UnitConfig(NamedTuple):
    """A unit configuration: its version, and its entries."""

    version: semver.Version
    nodes: tuple[NodeConfig, ...]
    warnings: tuple[str, ...] = ()
    """About what has no effect in it."""

    @classmethod
    def parse(cls, data: bytes, what: str) -> "UnitConfig":
        fields, remarks = Fields.written(data, what)
        fields.require("formatVersion", "version")
        version = fields.converted("version", parse_semver, fields.text("version"))
        fields.ignore("vendorVersion")
        nodes, seen = tuple(map(NodeConfig.read, fields.sections("nodes"))), set()
        for number, node in enumerate(nodes):
            if (key := (node.id, "") if node.id else ("", node.type)) in seen:
                fields.remark(f"nodes[{number}]", "has no effect, since an earlier entry is for the same nodes")
            seen.add(key)
        return cls(version, nodes, remarks.texts())

    def has_entry_for(self, node_id: str, node_type: str) -> bool:
        return any((node.id and node.id == node_id) or (node.type and node.type == node_type) for node in self.nodes)

    def resolve(self, node_id: str, node_type: str) -> NodeConfig:
        """A node's entry: by its id, else the first of its type, else the defaults."""
        by_id = [node for node in self.nodes if node.id and node.id == node_id]
        by_type = [node for node in self.nodes if node.type and node.type == node_type]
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


def _codename(fields: Fields, key: str) -> str:
    identity = fields.section(key)
    identity.require("codename")
    identity.ignore("id type title description urn")
    return identity.text("codename")
