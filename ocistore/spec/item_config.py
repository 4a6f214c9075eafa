"""AosEdge's item config, in the spellings of AosCore 7, 8 and 9. An absent quota is None, which differs from 0."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from ocistore.errors import FormatError, quoted
from ocistore.spec import limits
from ocistore.spec.alerts import AlertRules
from ocistore.spec.fields import Fields
from ocistore.spec.network import Connection
from ocistore.spec.remarks import Remark, keys_like


class Quotas(NamedTuple):
    """The most that an instance may use of each resource."""

    cpu_dmips: int | None
    cpu_percent: int | None
    """AosCore 7's `cpuLimit`: a share of all cores."""
    ram: int | None
    pids: int | None
    open_files: int | None
    tmp: int | None
    state: int | None
    storage: int | None
    upload_speed: int | None
    download_speed: int | None
    upload: int | None
    download: int | None


# In the order of the fields above.
_QUOTA_KEYS = (
    *("cpuDMIPSLimit", "cpuLimit", "ramLimit", "pidsLimit", "noFileLimit", "tmpLimit", "stateLimit", "storageLimit"),
    *("uploadSpeed", "downloadSpeed", "uploadLimit", "downloadLimit"),
)


class RequestedResources(NamedTuple):
    """What an instance asks to have set aside for it."""

    cpu: int | None
    ram: int | None
    storage: int | None
    state: int | None


class RunParameters(NamedTuple):
    """How often an instance may be started, and how soon it is restarted."""

    start_interval: float | None
    start_burst: int | None
    restart_interval: float | None


class ResourceRequest(NamedTuple):
    """A resource of the node that an item asks for by name, and the access that it wants."""

    name: str
    mode: str


CONDITIONS = "completed", "started", "healthy", "before", "after"


class StartCondition(NamedTuple):
    """Another service that an item depends on, and which of `CONDITIONS` orders their starts."""

    item: str
    condition: str


class DefaultInstances(NamedTuple):
    """The instances that an item's author asks for."""

    number: int
    priority: int
    labels: tuple[str, ...]


class ItemConfig(NamedTuple):
    """How an item is to be run: its runtimes, quotas, resources and permissions."""

    created: str
    author: str
    skip_resource_limits: bool
    hostname: str
    balancing_policy: str
    runtimes: tuple[str, ...]
    run_parameters: RunParameters
    offline_ttl: float | None
    quotas: Quotas
    requested: RequestedResources
    allowed_connections: tuple[str, ...]
    resources: tuple[ResourceRequest, ...]
    permissions: Mapping[str, Mapping[str, str]]
    alert_rules: AlertRules
    sysctl: Mapping[str, str]
    default_state: bytes
    """Ours: what a deployment bundle gives as a new instance's state."""
    connections: tuple[Connection, ...]
    """Those of `allowed_connections` that can be read."""
    over_node_rootfs: bool
    """Ours, as are the next two: what a deployment bundle says, and AosCore's item config has no key for."""
    dependencies: tuple[StartCondition, ...]
    instances: DefaultInstances
    warnings: tuple[str, ...] = ()
    """About what has no effect in it."""
    mistake: str = ""
    """Why an instance would lack a quota that was meant for it."""

    @classmethod
    def parse(cls, data: bytes) -> "ItemConfig":
        fields, remarks = Fields.written(data, "the item config")
        run, permissions = fields.section("runParameters"), fields.section("permissions")
        config = cls(
            created=fields.text("created"),
            author=fields.text("author"),
            skip_resource_limits=fields.flag("skipResourceLimits"),
            hostname=fields.text("hostname"),
            balancing_policy=fields.choice("balancingPolicy", ("enabled", "disabled")),
            runtimes=_runtimes(fields),
            run_parameters=RunParameters(
                run.duration("startInterval"), run.integer("startBurst"), run.duration("restartInterval")
            ),
            offline_ttl=fields.duration("offlineTTL"),
            quotas=Quotas(*map(fields.section("quotas").integer, _QUOTA_KEYS)),
            requested=RequestedResources(
                *map(fields.section("requestedResources").integer, ("cpu", "ram", "storage", "state"))
            ),
            allowed_connections=_connections(fields),
            resources=_resources(fields),
            permissions={service: permissions.mapping(service) for service in fields.keys("permissions")},
            alert_rules=AlertRules.read(fields.section("alertRules")),
            sysctl=fields.mapping("sysctl"),
            default_state=fields.base64("defaultState"),
            connections=tuple(_readable_connections(fields)),
            over_node_rootfs=fields.lenient(partial(fields.flag, default=True), "baseLayerIsNodeRootfs") is True,
            dependencies=fields.lenient(partial(_dependencies, fields), "dependencies") or (),
            instances=fields.lenient(partial(_instances, fields), "instances") or DefaultInstances(1, 0, ()),
        )
        found = remarks.found()
        places = keys_like(f"^({'|'.join(_QUOTA_KEYS)})$", fields.original)
        lost = [
            each for each in found if each.meant in ("quotas", *_QUOTA_KEYS) or each.path.lower().startswith("quotas.")
        ]
        lost += [Remark(key, "has no effect outside quotas") for key in places if not key.lower().startswith("quotas.")]
        mistake = remarks.text(lost[0]) if lost and not config.skip_resource_limits else ""
        return config._replace(warnings=remarks.texts(found), mistake=mistake)

    def check_limits(self) -> None:
        """Refuse what no instance could be started with."""
        limits.check(len(self.hostname.encode()), limits.HOSTNAME_LENGTH, "the length of the item's hostname")
        for key, quota in (("storageLimit", self.quotas.storage), ("stateLimit", self.quotas.state)):
            limits.check(0 if self.skip_resource_limits else quota or 0, limits.VOLUME_SIZE, f"the item's {key}")


def _lists_strings(fields: Fields, key: str) -> bool:
    value = fields.raw(key)
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _runtimes(fields: Fields) -> tuple[str, ...]:
    key = fields.first("runtimes", "runners")
    if key not in fields:
        return (runner,) if (runner := fields.text("runner")) else ()
    if _lists_strings(fields, key):
        return fields.texts(key)
    for runtime in (runtimes := fields.sections(key)):
        runtime.ignore("id type title description urn")
    return tuple(runtime.text("codename") for runtime in runtimes)


def _connections(fields: Fields) -> tuple[str, ...]:
    key = "allowedConnections"
    return fields.texts(key) if _lists_strings(fields, key) else fields.keys(key)


def _readable_connections(fields: Fields) -> Iterator[Connection]:
    for text in _connections(fields):
        try:
            yield Connection.parse(text)
        except FormatError as error:
            fields.remark("allowedConnections", f"has an entry with no effect: {error}")


def _dependencies(fields: Fields, key: str) -> tuple[StartCondition, ...]:
    return tuple(
        StartCondition(each.text("item"), each.choice("condition", CONDITIONS)) for each in fields.sections(key)
    )


def _instances(fields: Fields, key: str) -> DefaultInstances:
    section = fields.section(key)
    number = section.integer("minInstances", limits.INSTANCES)
    return DefaultInstances(number or 1, section.integer("priority") or 0, section.texts("labels"))


def _resources(fields: Fields) -> tuple[ResourceRequest, ...]:
    if _lists_strings(fields, "resources"):
        named = [ResourceRequest(name, "") for name in fields.texts("resources")]
    else:
        named = [ResourceRequest(entry.text("name"), entry.text("mode")) for entry in fields.sections("resources")]
    devices = [ResourceRequest(entry.text("name"), entry.text("permissions")) for entry in fields.sections("devices")]
    for name, mode in (*named, *devices):
        if set(mode) - set("rwm") and mode != "ro":
            fields.remark("resources", f"gives {quoted(name)} the mode {quoted(mode)}; only r, w and m count")
    return (*named, *devices)
