"""What this node gives to a container: a runtime, and the resources that its item asks for."""

import grp
import os
import re
import stat
from collections.abc import Iterator
from contextlib import suppress
from resource import RLIMIT_NOFILE, getrlimit
from typing import NamedTuple

from ocistore.errors import NotFoundError, OcistoreError, quoted, step
from ocistore.linux.programs import run_program
from ocistore.spec.fields import read_document
from ocistore.spec.item_config import ResourceRequest
from ocistore.spec.network import PublishedPort
from ocistore.spec.node import NodeSettings
from ocistore.spec.remarks import did_you_mean
from ocistore.spec.resources import Mount, parse_resources

_HOST_NETWORKS = "/proc/self/ns/net", "/proc/1/ns/net"


class Device(NamedTuple):
    """A device of the host, at its path in the container."""

    path: str
    status: os.stat_result
    access: str


class Grants(NamedTuple):
    """All that an item's resources give to its container."""

    groups: list[int]
    mounts: list[Mount]
    env: list[str]
    devices: list[Device]
    hosts: dict[str, str]
    ports: list[PublishedPort]
    warnings: list[str]
    mistakes: list[str]
    """Why they may give more than was meant."""


def specification_version() -> str:
    """Before 1.14.3, crun refuses a version without "1.0" in it. Build metadata puts it there, and means nothing."""
    with suppress(OcistoreError):
        numbers = re.findall(r"\d+", run_program("crun", "--version", package="crun").partition("\n")[0])
        if [int(number) for number in numbers] < [1, 14, 3]:
            return "1.2.0+as-1.0"
    return "1.2.0"


def most_open_files() -> int:
    """The hard limit that a container with no quota gets. It is ours, which a runtime may be unable to raise."""
    return max(1024, min(getrlimit(RLIMIT_NOFILE)[1], 1 << 20))


def is_own_network(network: str) -> bool:
    """Whether a container's network is not the host's."""
    if network in ("none", "host", "bridge"):
        return network != "host"
    return not any(os.path.exists(path) and os.path.samefile(network, path) for path in _HOST_NETWORKS)


def grant(node: NodeSettings, requests: tuple[ResourceRequest, ...]) -> Grants:
    grants, path = Grants([], [], [], [], {}, [], [], []), node.resources_file
    resources = parse_resources(read_document(path, "the node's resources"), path) if requests else {}
    for name, mode in requests:
        with step(f"the resource {quoted(name)}"):
            if name not in resources:
                raise NotFoundError(
                    f"this node has none of that name; describe it in {path}{did_you_mean(name, resources)}"
                )
            resource = resources[name]
            grants.groups.extend(map(_group_id, resource.groups))
            grants.mounts.extend(resource.mounts)
            grants.env.extend(resource.env)
            grants.hosts.update(resource.hosts)
            grants.ports.extend(resource.ports)
            grants.warnings.extend(each for each in resource.warnings if each != resource.mistake)
            grants.mistakes.append(resource.mistake)
            access = "".join(letter for letter in "rwm" if letter in mode) or "r"
            for host, _, inside in (text.partition(":") for text in resource.devices):
                if not os.path.exists(host):
                    raise NotFoundError(f"its device {host} does not exist")
                grants.devices.extend(_devices(host, inside or host, access))
    return grants


def _group_id(name: str) -> int:
    try:
        return int(name) if name.isdecimal() else grp.getgrnam(name).gr_gid
    except KeyError:
        raise NotFoundError(f"this node has no group {quoted(name)}") from None


def _devices(host: str, inside: str, access: str) -> Iterator[Device]:
    """A directory stands for all the devices below it."""
    below = (os.path.join(directory, name) for directory, _, names in os.walk(host) for name in sorted(names))
    for path in filter(os.path.exists, (host, *below)):
        if stat.S_IFMT((status := os.stat(path)).st_mode) in (stat.S_IFCHR, stat.S_IFBLK):
            yield Device(os.path.normpath(os.path.join(inside, os.path.relpath(path, host))), status, access)
