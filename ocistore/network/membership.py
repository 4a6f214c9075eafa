"""Joining a store's network and leaving it. Each change takes the roster's lock, and may be cut off at any step."""

import errno
import hashlib
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from ipaddress import IPv4Network
from itertools import chain

from ocistore.errors import OcistoreError, StateError, step
from ocistore.linux import network
from ocistore.network import cni, firewall, traffic
from ocistore.network.names import write_names
from ocistore.network.roster import Member, Peer, Roster, load_roster, save_roster
from ocistore.spec import limits
from ocistore.spec.network import PublishedPort
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

_LOCK = "network"


def join(store: Store, member: Member) -> Member:
    """Make a container's namespace and link. Returns the member with its address. If it fails, call `leave`."""
    settings = store.settings.node.network
    if missing := cni.what_is_missing(settings):
        raise OcistoreError(f"a container cannot have a network here: {missing}")
    limits.check(len(member.connections), limits.CONNECTIONS, "the number of allowedConnections")
    network.make_namespace(member.namespace)
    # Another store sees that an address is taken once it has a route, and a port once it has a rule.
    with step("its network"), _current_roster(store) as roster, network.namespace_lock():
        if member.ports:
            taken = [*(port for each in roster.members for port in each.ports), *firewall.ports_of_other_stores(store)]
            for port in member.ports:
                _require_free(store, port, taken)
        member = member._replace(peer=_with_address(store, roster, member.peer))
        save_roster(store, roster._replace(members=(*roster.members, member)))
        member = member._replace(interface=cni.add_link(settings, member))
        if member.ports:  # So that the host itself can reach them through 127.0.0.1.
            with open(f"/proc/sys/net/ipv4/conf/{member.interface}/route_localnet", "w") as setting:
                setting.write("1")
        _put_in_force(store, roster, (*roster.members, member))
    return member


def leave(store: Store, directory: str) -> None:
    """Undo as much of `join` as was done. The namespace ends with its mount."""
    with named_lock(store.layout, _LOCK):
        _cleared(store, leaving=directory)


def reserve(store: Store, peers: Iterable[Peer]) -> None:
    """Give these instances, and no others, a name and an address that last while they are down."""
    with _current_roster(store) as before:
        roster, known = before._replace(reserved=()), {peer.id: peer.address for peer in before.peers}
        wanted = [peer._replace(address=known.get(peer.id, "")) for peer in peers]
        reserved = [peer for peer in wanted if peer.address]
        with suppress(StateError):  # The subnet is full, which those that get no address say when they start.
            for peer in (each for each in wanted if not each.address):
                reserved.append(_with_address(store, roster._replace(reserved=tuple(reserved)), peer))
        roster = roster._replace(reserved=tuple(sorted(reserved)))
        if roster != before:
            _record(store, roster)


def maintain(store: Store, *, exactly: bool = False) -> None:
    """Count the day's traffic, start a new day, follow the host's name servers, and put back rules that were flushed.

    With `exactly` the count is written to the flash, however little it has changed.
    """
    if not load_roster(store).peers:
        return
    with _current_roster(store) as before:
        in_kernel = firewall.read_quotas(store) if before.members else {}
        roster = traffic.counted(store, before, in_kernel or {})
        if in_kernel is None or (roster.members and roster.day != before.day):
            firewall.load_rules(store, roster)
        if roster != before:
            save_roster(store, roster)
        traffic.save_count(store, roster, exactly=exactly)
        write_names(roster)


@contextmanager
def _current_roster(store: Store) -> Iterator[Roster]:
    """The roster, under its lock."""
    with named_lock(store.layout, _LOCK):
        yield _cleared(store)


def _cleared(store: Store, leaving: str = "") -> Roster:
    """The roster, once the member that is `leaving` is off it, and any that has lost its link."""
    roster, interfaces = load_roster(store), network.interface_traffic()
    gone = [each for each in roster.members if each.directory == leaving or each.interface not in interfaces]
    for member in gone:
        try:
            cni.delete_link(store.settings.node.network, member)
        except OcistoreError as error:
            store.progress.detail(f"the link of {member.directory} will end with its namespace: {error}")
    return _put_in_force(store, roster, tuple(each for each in roster.members if each not in gone)) if gone else roster


def _put_in_force(store: Store, before: Roster, members: tuple[Member, ...]) -> Roster:
    is_counting = any(any(member.limits) for member in before.members)
    roster = traffic.counted(store, before, (firewall.read_quotas(store) if is_counting else None) or {})
    traffic.save_count(store, roster, exactly=False)
    addresses = {member.peer.id: member.peer.address for member in reversed(members)}
    reserved = (peer._replace(address=addresses.get(peer.id, peer.address)) for peer in roster.reserved)
    roster = roster._replace(members=members, reserved=tuple(reserved))
    firewall.load_rules(store, roster)
    _record(store, roster)
    return roster


def _record(store: Store, roster: Roster) -> None:
    if not roster.peers:  # The roster goes, and its count with it.
        traffic.save_count(store, roster, exactly=True)
    save_roster(store, roster)
    write_names(roster)


def _with_address(store: Store, roster: Roster, peer: Peer) -> Peer:
    """The address that is reserved for it; else one that follows from its id, so that it is the same after a reboot."""
    subnet = IPv4Network(store.settings.node.network.subnet, strict=False)
    taken = {route.destination for route in network.routes()}
    taken |= {each.address for each in roster.peers if each.id != peer.id}
    count = subnet.num_addresses - 3  # Without the network's own address, the gateway's and that for broadcasts.
    first = int.from_bytes(hashlib.sha256(f"{store.layout.id} {peer.id}".encode()).digest()[:4])
    own = [each.address for each in roster.reserved if each.id == peer.id]
    for address in chain(own, (str(subnet[2 + (first + n) % count]) for n in range(count))):
        if address not in taken:
            return peer._replace(address=address)
    raise StateError(f"no address of {subnet} is free; give network.subnet more")


def _require_free(store: Store, port: PublishedPort, taken: Iterable[PublishedPort]) -> None:
    """A rule would take the port from whatever has it, and nobody would be told."""
    problem = f"the host's port {port.host_port}/{port.protocol} cannot be published"
    if any(map(port.overlaps, taken)):
        raise StateError(f"{problem}: another container has it")
    with socket.socket(type=socket.SOCK_STREAM if port.protocol == "tcp" else socket.SOCK_DGRAM) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, port.protocol == "tcp")
        try:
            probe.bind((port.address, port.host_port))
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise StateError(f"{problem}: a program of the host has it") from None
            if error.errno == errno.EADDRNOTAVAIL:
                store.progress.note(f"port {port.host_port} cannot be reached until the host has {port.address}")
