"""A deployment bundle's `config.yaml`, and its translation into an item config and an image config."""

import operator
import re
import shlex
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import semver

from ocistore.aos.deployment.yaml_values import load_yaml
from ocistore.errors import FormatError, quoted
from ocistore.spec import limits
from ocistore.spec.fields import Fields
from ocistore.spec.item_config import CONDITIONS
from ocistore.spec.names import ITEM_TYPES, ItemName
from ocistore.spec.platform import Platform
from ocistore.spec.remarks import Remarks, closest
from ocistore.spec.unit_config import parse_semver

_WHAT = "config.yaml"
_COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
_FLAGS = "skipResourceLimits", "required", "includePreRelease", "baseLayerIsNodeRootfs"
_RENAMED = {"cpuLimit": "cpuDMIPSLimit", "uploadSpeedLimit": "uploadSpeed", "downloadSpeedLimit": "downloadSpeed"}
_QUOTAS = "quotas", "cpuLimit", "ramLimit", "storageLimit", "stateLimit", "tmpLimit", "noFileLimit", "pidsLimit"
_AS_THEY_ARE = (
    "hostname",
    "skipResourceLimits",
    "balancingPolicy",
    "runtimes",
    "runParameters",
    "offlineTTL",
    "permissions",
    "sysctl",
    "instances",
)


class Dependency(NamedTuple):
    """Another item that one needs, and the versions of it that will do."""

    name: str
    type: str
    """Empty for any."""
    versions: str
    constraints: tuple[tuple[str, semver.Version], ...]
    with_prereleases: bool
    condition: str

    @classmethod
    def of(cls, name: str, item_type: str, versions: str, with_prereleases: bool) -> "Dependency":
        constraints = []
        for part in map(str.strip, versions.split(",")):
            comparison = next((sign for sign in _COMPARISONS if part.startswith(sign)), "")
            constraints.append((comparison or "==", parse_semver(part.removeprefix(comparison or "=").strip())))
        return cls(name, item_type, versions, tuple(constraints), with_prereleases, CONDITIONS[0])

    def allows(self, name: ItemName, item_type: str) -> bool:
        if name.name != self.name or self.type not in ("", item_type) or not semver.Version.is_valid(name.version):
            return False
        version = semver.Version.parse(name.version)
        if (
            version.prerelease
            and not self.with_prereleases
            and not any(bound.prerelease for _, bound in self.constraints)
        ):
            return False
        return all(_COMPARISONS[comparison](version, bound) for comparison, bound in self.constraints)


class BundleImage(NamedTuple):
    """One platform's image of an item: the folder or file in the bundle, and its image config."""

    platform: Platform | None
    path: str
    media_type: str
    config: Mapping[str, object]


class BundleItem(NamedTuple):
    """One item, as `config.yaml` describes it."""

    type: str
    name: ItemName
    images: tuple[BundleImage, ...]
    item_config: Mapping[str, object]
    state_path: str | None
    dependencies: tuple[Dependency, ...]


def parse_bundle_config(data: bytes) -> tuple[list[BundleItem], tuple[str, ...]]:
    """The items, and warnings about what has no effect."""
    remarks = Remarks(_WHAT)
    fields = Fields(load_yaml(data, _WHAT, _FLAGS), _WHAT, remarks=remarks)
    if fields.integer("schemaVersion") not in (None, 2):
        raise fields.error("schemaVersion", "must be 2")
    fields.ignore("publish")
    fields.section("publisher").ignore("author company")
    items = [_item(entry, fields.section("publisher").text("author")) for entry in fields.sections("items")]
    limits.check(len(items), limits.UPDATE_ITEMS, "the number of items in the bundle")
    if not items or len({item.name for item in items}) < len(items):
        raise fields.error("items", "must list at least one item, and none twice")
    return items, remarks.texts()


def _identity(fields: Fields) -> str:
    identity = fields.section("identity")
    identity.ignore("type codename id title description urn")
    identity.require(key := identity.first("codename", "id"))
    return identity.text(key)


def _item(fields: Fields, author: str) -> BundleItem:
    fields.require("version")
    codename, version, configuration = _identity(fields), str(fields.raw("version")), fields.section("configuration")
    fields.converted("version", parse_semver, version)
    images = tuple(
        _image(image, configuration, codename, fields.text("sourceFolder")) for image in fields.sections("images")
    )
    if not images:
        raise fields.error("images", "is missing")
    configuration.ignore("cmd workingDir")
    configuration.section("state").ignore("filename")
    has_state = configuration.section("state").flag("required")
    dependencies = tuple(map(_dependency, fields.sections("dependencies")))
    return BundleItem(
        fields.section("identity").choice("type", ITEM_TYPES),
        fields.converted("identity", lambda name: ItemName.of(name, version), codename),
        images,
        _item_config(configuration, dependencies) | ({"author": author} if author else {}),
        f"{fields.text('sourceFolder') or codename}/default_state.dat" if has_state else None,
        dependencies,
    )


def _image(fields: Fields, configuration: Fields, codename: str, folder: str) -> BundleImage:
    machine = fields.section("archInfo")
    machine.require("architecture")
    fields.ignore("encryption sourceFolder")
    fields.section("osInfo").ignore("version features")
    architecture, own = machine.text("architecture"), fields.text("path") or fields.text("sourceFolder")
    platform = Platform.of(fields.section("osInfo").text("os"), architecture, str(machine.raw("variant") or ""))
    source = fields if fields.raw("cmd") else configuration
    try:
        command = source.texts("cmd") if isinstance(source.raw("cmd"), list) else shlex.split(source.text("cmd"))
    except ValueError:
        raise source.error("cmd", "has a quote that is not closed") from None
    ports = configuration.raw("exposedPorts")
    config: dict[str, object] = {
        "Env": [*configuration.texts("env"), *fields.texts("env")],
        "Cmd": command,
        "WorkingDir": fields.text("workingDir") or configuration.text("workingDir"),
        "ExposedPorts": {str(port): {} for port in ports} if isinstance(ports, list) else None,
    }
    return BundleImage(
        None if platform.architecture in ("any", "all", "noarch") else platform,
        f"{folder if folder or own else codename}/{own or architecture}",
        fields.text("mediaType"),
        {key: value for key, value in config.items() if value},
    )


def _item_config(fields: Fields, dependencies: tuple[Dependency, ...]) -> dict[str, object]:
    def sizes(key: str) -> dict[str, int]:
        section = fields.passed_on(key)
        return {
            _RENAMED.get(name, name): section.converted(name, _size, text) for name, text in fields.mapping(key).items()
        }

    alerts = dict(fields.passed_on("alertRules").original)
    # A misspelt `quotas` is passed on too, so that no instance starts without them.
    slips = {
        key: value for key, value in fields.original.items() if key.lower() != "quotas" and closest(key, _QUOTAS, 0.8)
    }
    if isinstance(storage := alerts.pop("storage", None), dict):
        alerts["partitions"] = [storage | {"name": "storage"}]
    config = {key: fields.raw(key) for key in _AS_THEY_ARE} | {
        **slips,
        "quotas": sizes("quotas"),
        "requestedResources": sizes("requestedResources"),
        "resources": [
            {"name": each.text("name"), "mode": each.text("mode", "r")} for each in fields.sections("resources")
        ],
        "allowedConnections": {connection: {} for connection in fields.texts("allowedConnections")},
        "alertRules": alerts,
        "dependencies": [
            {"item": each.name, "condition": each.condition} for each in dependencies if each.type in ("", "service")
        ],
    }
    alone = {"baseLayerIsNodeRootfs": False} if fields.raw("baseLayerIsNodeRootfs") is False else {}
    return {key: value for key, value in config.items() if value} | alone


def _size(text: str) -> int:
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d{1,9})?)\s*(?:([KMGT])(I?))?B?\s*", text.upper(), re.ASCII)
    if not match:
        raise FormatError(f"{quoted(text)} is not a size, such as 4096, 10K or 512MiB")
    return int(Decimal(match[1]) * (1024 if match[3] else 1000) ** " KMGT".index(match[2] or " "))


def _dependency(fields: Fields) -> Dependency:
    fields.require("versions")
    condition = fields.lenient(partial(fields.choice, choices=CONDITIONS), "condition") or CONDITIONS[0]
    name, kind = _identity(fields), fields.section("identity").text("type")
    read = partial(Dependency.of, name, kind, with_prereleases=fields.flag("includePreRelease"))
    return fields.converted("versions", read, str(fields.raw("versions")))._replace(condition=condition)
