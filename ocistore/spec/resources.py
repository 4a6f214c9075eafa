"""The node's resource file: the devices, mounts and groups that an item may ask for by name."""

from typing import NamedTuple

from ocistore.spec.fields import Fields, load_json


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


def parse_resources(data: bytes, what: str) -> dict[str, Resource]:
    """From a list, or from the older object that has the lists `resources` and `devices`."""
    document = load_json(data, what)
    fields = Fields({"resources": document} if isinstance(document, list) else document, what)
    resources = {}
    for entry in (*fields.sections("devices"), *fields.sections("resources")):
        entry.require("name")
        resources[entry.text("name")] = Resource(
            entry.texts("groups"),
            tuple(map(Mount.read, entry.sections("mounts"))),
            entry.texts(entry.first("envs", "env")),
            entry.texts(entry.first("devices", "hostDevices")),
            tuple((host.text("hostname"), host.text("ip")) for host in entry.sections("hosts")),
        )
    return resources
