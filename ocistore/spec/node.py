"""The settings that describe this node: who it is, and what it can run."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from ocistore.spec import confinement
from ocistore.spec.confinement import Confinement
from ocistore.spec.fields import Fields
from ocistore.spec.network import NetworkSettings
from ocistore.spec.remarks import Remarks

WELL_KNOWN_RUNTIMES = "crun", "runc"


class Runtime(NamedTuple):
    """An OCI runtime: the name that items ask for, and the command that starts it."""

    name: str
    command: tuple[str, ...]
    vm: Mapping[str, Mapping[str, object]] | None = None
    """The `vm` section of config.json, if it is a hypervisor."""


class NodeSettings(NamedTuple):
    """The settings that describe this node."""

    configured_id: str
    type: str
    max_dmips: int
    partitions: Mapping[str, str]
    """A directory for each name that an alert rule may use."""
    runtimes: tuple[Runtime, ...]
    runtime_dir: str
    resources_file: str
    confinement: Confinement
    network: NetworkSettings
    host_binds: tuple[str, ...]
    """The absolute paths of the node's own system that a service may lie over."""

    @classmethod
    def read(cls, fields: Fields, path: Callable[[Fields, str], str], partitions: dict[str, str]) -> "NodeSettings":
        named = fields.sections("partitions")
        for entry in named:
            entry.require("name", "path")
            entry.ignore("types")
        runtimes = fields.sections("runtimes")
        for entry in runtimes:
            entry.ignore("plugin type config")
        if fields.integer("maxDmips") == 0:
            raise fields.error("maxDmips", "must be above zero")
        return cls(
            fields.text("nodeId"),
            fields.text("nodeType"),
            fields.integer("maxDmips") or 10_000,
            partitions | {entry.text("name"): path(entry, "path") for entry in named},
            tuple(_runtime(entry) for entry in runtimes if not entry.flag("isComponent")),
            path(fields, "runtimeDir") or "/run/aos/runtime",
            path(fields, "resourcesConfigFile") or "/etc/aos/resources.cfg",
            Confinement.read(fields, path),
            NetworkSettings.read(fields.lenient_section("network"), path),
            _host_binds(fields, *(entry.section("config") for entry in runtimes)),
        )

    def with_confinement_mistakes(self, remarks: Remarks) -> "NodeSettings":
        """These settings, refusing containers if a key that confines them is misspelt, misplaced or given twice."""
        slips = [remarks.text(remark) for remark in remarks.found() if remark.meant in confinement.KEYS]
        mistake = self.confinement.mistake or next(iter(slips), "")
        return self._replace(confinement=self.confinement._replace(mistake=mistake))

    @property
    def known_runtimes(self) -> dict[str, Runtime]:
        """All that an image may name: the well-known ones, and those that the settings describe."""
        well_known = {name: Runtime(name, (name,)) for name in WELL_KNOWN_RUNTIMES}
        return well_known | {each.name: each for each in self.runtimes}

    @property
    def id(self) -> str:
        with suppress(OSError), open("/etc/machine-id") as file:
            return self.configured_id or file.read().strip() or os.uname().nodename
        return self.configured_id or os.uname().nodename


def _host_binds(*places: Fields) -> tuple[str, ...]:
    """AosCore has them at the top, or in a runtime's config."""
    fields = next((each for each in places if "hostBinds" in each), places[0])
    paths = [os.path.normpath("/" + name.lstrip("/")) for name in fields.lenient(fields.texts, "hostBinds") or ()]
    usable = [path for path in paths if path.isprintable() and path.split("/")[1] not in ("", "proc", "sys", "dev")]
    if usable != paths:
        fields.remark("hostBinds", "has an entry with no effect; the root, /proc, /sys and /dev cannot be among them")
    return tuple(usable)


def _runtime(entry: Fields) -> Runtime:
    config, name = entry.section("config"), entry.text("type")
    config.ignore("runtimeDir hostWhiteoutsDir storageDir stateDir hostBinds crunStateRoot")  # AosCore's.
    executable = config.text(config.first("executable", "crunExecutable")) or name
    return Runtime(name, (executable, *config.texts("args")), _vm(config.section("vm")) if "vm" in config else None)


def _vm(fields: Fields) -> dict[str, Mapping[str, object]]:
    fields.require("kernel")
    vm: dict[str, Mapping[str, object]] = {}
    for name, text_keys in (("hypervisor", ["path"]), ("kernel", ["path", "initrd"]), ("image", ["path", "format"])):
        if name in fields:
            part = fields.section(name)
            if not part.text("path").startswith("/"):
                raise part.error("path", "must be an absolute path")
            values = {key: part.text(key) for key in text_keys} | {"parameters": part.texts("parameters")}
            vm[name] = {key: value for key, value in values.items() if value}
    return vm | ({"hwConfig": fields.passed_on("hwConfig").original} if "hwConfig" in fields else {})
