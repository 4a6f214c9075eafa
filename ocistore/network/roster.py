"""The roster of a store's network: who is on it, at which address. It is kept in `runtimeDir`, until the next boot."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any, NamedTuple

from ocistore.linux.files import replacing
from ocistore.linux.network import Traffic, namespace_number
from ocistore.spec.network import Connection, PublishedPort
from ocistore.store.clock import system_clock
from ocistore.store.store import Store


class Peer(NamedTuple):
    """An instance, as the others on the network know it."""

    id: str
    names: tuple[str, ...]
    """Its item's name, and its codename if it has one."""
    subject: str
    number: int
    hostname: str
    address: str = ""


class Member(NamedTuple):
    """A container that is on the network."""

    peer: Peer
    directory: str
    """Has its namespace, and its name files under `etc`."""
    connections: tuple[Connection, ...]
    ports: tuple[PublishedPort, ...]
    speeds: Traffic
    """In bytes for each second; 0 for no limit."""
    limits: Traffic
    """In bytes for each day; 0 for no limit."""
    hosts: Mapping[str, str]
    """The names that its resources give it, with their addresses."""
    interface: str = ""
    """The host's end of its link; empty until that is there."""

    @property
    def namespace(self) -> str:
        return namespace_in(self.directory)


class Roster(NamedTuple):
    """The members of a network, and the instances that keep a name and an address while they do not run."""

    members: tuple[Member, ...] = ()
    reserved: tuple[Peer, ...] = ()
    day: str = ""
    used: Mapping[str, Traffic] = MappingProxyType({})
    """What the instances that have a daily limit have used on that day, by their ids."""

    @property
    def peers(self) -> list[Peer]:
        return [*(member.peer for member in self.members), *self.reserved]


def namespace_in(directory: str) -> str:
    return f"{directory}/network"


def load_roster(store: Store) -> Roster:
    with suppress(OSError, ValueError), open(_path(store), "rb") as file:
        document = json.load(file)
        if document["boot"] == system_clock().boot:
            used = {key: Traffic(*pair) for key, pair in document["used"].items()}
            members, reserved = map(_member, document["members"]), map(_peer, document["reserved"])
            return Roster(tuple(members), tuple(reserved), document["day"], used)
    return Roster()


def save_roster(store: Store, roster: Roster) -> None:
    if not roster.peers:
        with suppress(FileNotFoundError):
            os.unlink(_path(store))
        return
    os.makedirs(store.settings.node.runtime_dir, 0o700, exist_ok=True)
    with replacing(_path(store), 0o600) as file:
        file.write(json.dumps(roster._asdict() | {"used": dict(roster.used), "boot": system_clock().boot}).encode())


def _path(store: Store) -> str:
    return f"{store.settings.node.runtime_dir}/network-{store.layout.id}-{namespace_number()}.json"


def _peer(row: list[Any]) -> Peer:
    return Peer(row[0], tuple(row[1]), *row[2:6])


def _member(row: list[Any]) -> Member:
    peer, directory, connections, ports, speeds, limits, hosts, interface = row[:8]
    rules = tuple(Connection(*each) for each in connections), tuple(PublishedPort(*each) for each in ports)
    return Member(_peer(peer), directory, *rules, Traffic(*speeds), Traffic(*limits), hosts, interface)
