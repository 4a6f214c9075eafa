"""The node's resource file: the devices, mounts and groups that an item may ask for by name."""

from typing import NamedTuple

from ocistore.errors import quoted
from ocistore.spec.fields import Fields, load_json
from ocistore.spec.network import PublishedPort
from ocistore.spec.remarks import Remarks, did_you_mean

_LISTS = "devices", "resources"
_FLAGS = """
    async atime bind dev diratime dirsync exec iversion lazytime mand noatime nodev nodiratime noexec noiversion
    nolazytime nomand norelatime nostrictatime nosuid nosymfollow private relatime ro rw shared slave strictatime suid
    symfollow sync unbindable
"""
_BIND_OPTIONS = {"defaults", "idmap", "ridmap", *(prefix + flag for flag in _FLAGS.split() for prefix in ("", "r"))}
"""A runtime passes over any other, and so would mount `readonly` as writable."""


class Mount(NamedTuple):
    """A mount in a container, as config.json lists it."""

    destination: str
    type: str
    source: str
    options: tuple[str, ...] = ()

    @classmethod
    def read(cls, fields: Fields) -> "Mount":
        fields.require("destination", "source")
        kind, options = fields.text("type") or "bind", fields.texts("options")
        for option in options if {"bind", "rbind"}.intersection((kind, *options)) else ():
            if option not in _BIND_OPTIONS:
                fields.remark(
                    "options", f"has {quoted(option)}, which has no effect{did_you_mean(option, _BIND_OPTIONS)}"
                )
        unbound = kind == "bind" and not {"bind", "rbind"}.intersection(options)
        return cls(fields.text("destination"), kind, fields.text("source"), ("bind", *options) if unbound else options)

    def to_json(self) -> dict[str, object]:
        return {"destination": self.destination, "type": self.type, "source": self.source, "options": self.options}


class Resource(NamedTuple):
    """What a container gets for asking for one resource."""

    groups: tuple[str, ...]
    mounts: tuple[Mount, ...]
    env: tuple[str, ...]
    devices: tuple[str, ...]
    """Each is `HOST[:CONTAINER]`."""
    hosts: tuple[tuple[str, str], ...]
    """Host names, with their addresses."""
    ports: tuple[PublishedPort, ...]
    shared_count: int
    """How many of the agent's instances may have it at once; 0 for any number."""
    warnings: tuple[str, ...] = ()
    """About what has no effect in its entry."""
    mistake: str = ""
    """Why it may give a container more than was meant."""


def parse_resources(data: bytes, what: str) -> dict[str, Resource]:
    """From a list, or from the older object that has the lists `resources` and `devices`."""
    document, resources = load_json(data, what, by_hand=True), {}
    top = Remarks(what)
    fields = Fields({"resources": document} if isinstance(document, list) else document, what, remarks=top)
    fields.ignore(" ".join(_LISTS))
    unwatched = Fields(fields.original, what)
    listed = {f"{key}[{n}].": each for key in _LISTS for n, each in enumerate(unwatched.sections(key))}
    for path, each in listed.items():
        remarks = Remarks(what)  # Each has its own, for the containers that get it.
        entry = Fields(each.original, what, path, remarks)
        entry.require("name")
        if entry.text("name") in resources:
            entry.remark("name", "is that of an earlier entry, which this replaces")
        resources[entry.text("name")] = _resource(entry, remarks)
    return {name: each._replace(warnings=(*top.texts(), *each.warnings)) for name, each in resources.items()}


def _resource(entry: Fields, remarks: Remarks) -> Resource:
    def published(key: str) -> tuple[PublishedPort, ...]:
        return tuple(entry.converted(key, PublishedPort.parse, text) for text in entry.texts(key))

    ports = entry.lenient(published, "ports") or ()
    count = entry.lenient(entry.integer, "sharedCount") or 0
    env, devices = entry.texts(entry.first("envs", "env")), entry.texts(entry.first("devices", "hostDevices"))
    if any(line.find("=") < 1 for line in env):
        entry.remark(entry.first("envs", "env"), "has an entry that is not NAME=VALUE")
    if any(device.count(":") > 1 for device in devices):
        entry.remark("devices", "has an entry that is not HOST[:CONTAINER]; an item's mode gives the access")
    groups, mounts = entry.texts("groups"), tuple(map(Mount.read, entry.sections("mounts")))
    hosts = tuple((host.text("hostname"), host.text("ip")) for host in entry.sections("hosts"))
    found = remarks.found()
    loosening = [remarks.text(each) for each in found if ".mounts[" in each.path or each.path.endswith(".devices")]
    return Resource(groups, mounts, env, devices, hosts, ports, count, remarks.texts(found), next(iter(loosening), ""))
