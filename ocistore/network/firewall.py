"""A store's own nftables table, which is made anew from the roster at each change. No other table is touched.

Only numbers, addresses and the names of our interfaces go into a rule, and no text of an image's.
"""

import json
import re
import zlib
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network
from typing import Any

from ocistore.linux.network import Traffic
from ocistore.linux.programs import run_program, try_program
from ocistore.network.names import full_name
from ocistore.network.roster import Member, Roster
from ocistore.spec.network import PublishedPort
from ocistore.store.store import Store

_LARGEST_QUOTA = 2**62


def load_rules(store: Store, roster: Roster) -> None:
    """It is one transaction, so no packet passes between the old rules and the new."""
    table, subnet = f"inet {_table(store)}", IPv4Network(store.settings.node.network.subnet, strict=False)
    lines = [f"add table {table}", f"delete table {table}"]
    if roster.members:
        lines += [f"table {table} {{", *_declarations(roster, str(subnet)), "}"]
    run_program("nft", "-f", "-", package="nftables", feed="".join(f"{line}\n" for line in lines).encode())


def read_quotas(store: Store) -> dict[str, Traffic] | None:
    """What has been counted against the daily limits, by the instances' ids; None if the rules have gone."""
    entries = _listed("table", "inet", _table(store))
    if not any("rule" in entry for entry in entries):
        return None
    used: dict[str, Traffic] = {}
    for quota in (entry["quota"] for entry in entries if "quota" in entry):
        direction, _, key = quota["name"].partition("-")
        used[key] = used.get(key, Traffic())._replace(**{direction: quota["used"]})
    return used


def ports_of_other_stores(store: Store) -> Iterator[PublishedPort]:
    """Each rule that publishes a port has that in its comment."""
    for name in (entry["table"]["name"] for entry in _listed("tables", "inet") if "table" in entry):
        if re.fullmatch(r"ocistore-\w+", name) and name != _table(store):
            rules = (entry["rule"] for entry in _listed("chain", "inet", name, "published") if "rule" in entry)
            yield from (PublishedPort.parse(rule["comment"]) for rule in rules if "comment" in rule)


def _listed(*what: str) -> list[Any]:
    result = try_program("nft", "-j", "list", *what, package="nftables")
    return [] if result.returncode else list(json.loads(result.stdout)["nftables"])


def _table(store: Store) -> str:
    return f"ocistore-{store.layout.id}"


def _declarations(roster: Roster, subnet: str) -> Iterator[str]:
    members = roster.members
    links, addresses = _set(f'"{each.interface}"' for each in members), _set(each.peer.address for each in members)
    yield from _quotas(roster)
    yield from _chain("metered", "", _metering(members))
    yield from _chain("published", "", _publishing(members))
    yield from _chain(
        "arriving",
        "filter hook prerouting priority -300",
        [
            f"iifname != {links} accept",
            "ip daddr 127.0.0.0/8 drop",
            *(f'iifname "{each.interface}" ip saddr {each.peer.address} accept' for each in members),
            "drop",  # Another's address, or IPv6.
        ],
    )
    for hook in ("prerouting", "output") if (zoning := list(_zoning(members))) else ():
        yield from _chain(f"zone-{hook}", f"filter hook {hook} priority -300", zoning)
    yield from _chain("passing", "", [f"iifname {links} oifname {links} accept", "goto metered"])
    yield from _chain(
        "forward",
        "filter hook forward priority 0",
        [
            f"iifname != {links} oifname != {links} accept",
            "ct direction reply goto passing",
            "ct state related goto passing",
            "ct status dnat goto passing",
            *_permissions(roster),
            f"oifname {links} drop",
            f"ip daddr {subnet} drop",  # An instance that is not running, or is another store's.
            "goto metered",
        ],
    )
    yield from _chain("input", "filter hook input priority 0", [f"iifname {links} goto metered"])
    yield from _chain("output", "filter hook output priority 0", [f"oifname {links} goto metered"])
    to_us = "fib daddr type local jump published"
    yield from _chain("nat-prerouting", "nat hook prerouting priority -100", [f"ip daddr != 127.0.0.0/8 {to_us}"])
    yield from _chain("nat-output", "nat hook output priority -100", [f"meta nfproto ipv4 {to_us}"])
    yield from _chain(
        "nat-postrouting",
        "nat hook postrouting priority 100",
        [
            f"ip saddr {addresses} oifname != {links} masquerade",
            f"ip saddr 127.0.0.0/8 oifname {links} masquerade",
            *(
                f"ip saddr {each.peer.address} ip daddr {each.peer.address} masquerade"
                for each in members
                if each.ports
            ),
        ],
    )


def _quotas(roster: Roster) -> Iterator[str]:
    """Containers of one instance share them."""
    quotas = {
        f"{direction}-{member.peer.id}": (min(limit, _LARGEST_QUOTA), used)
        for member in roster.members
        for direction, limit, used in zip(
            Traffic._fields, member.limits, roster.used.get(member.peer.id, Traffic()), strict=True
        )
        if limit
    }
    for name, (limit, used) in quotas.items():
        yield f"quota {name} {{ over {limit} bytes used {used} bytes }}"


def _metering(members: Iterable[Member]) -> Iterator[str]:
    for member in members:
        for direction, side, limit in zip(Traffic._fields, ("iifname", "oifname"), member.limits, strict=True):
            if limit:
                yield f'{side} "{member.interface}" quota name "{direction}-{member.peer.id}" drop'


def _publishing(members: Iterable[Member]) -> Iterator[str]:
    for member in members:
        for port in member.ports:
            yield f'{_sent_to(port)} dnat ip to {member.peer.address}:{port.port} comment "{port}"'


def _zoning(members: Iterable[Member]) -> Iterator[str]:
    """Each start has a zone of its own, or a stream of UDP that began before it would stay tracked as the host's."""
    for member in members:
        zone = 1 + zlib.crc32(member.interface.encode()) % 0xFFFF
        for port in (each for each in member.ports if each.protocol == "udp"):
            yield f"meta nfproto ipv4 fib daddr type local {_sent_to(port)} ct original zone set {zone}"


def _sent_to(port: PublishedPort) -> str:
    return f"ip daddr {port.address} " * bool(port.address) + f"{port.protocol} dport {port.host_port}"


def _permissions(roster: Roster) -> Iterator[str]:
    for member in roster.members:
        for item, first, last, protocol in member.connections:
            name = full_name(item, roster.peers)
            if targets := [each.peer.address for each in roster.members if name in each.peer.names]:
                ports = f"{first}-{last}" if first < last else first
                yield f'iifname "{member.interface}" ip daddr {_set(targets)} {protocol} dport {ports} accept'


def _chain(name: str, hook: str, rules: Iterable[str]) -> list[str]:
    return [f"chain {name} {{", *([f"type {hook};"] if hook else ()), *rules, "}"]


def _set(elements: Iterable[str]) -> str:
    return f"{{ {', '.join(elements)} }}"
