"""The names by which the members of a network find each other. They stand in each one's `/etc/hosts`."""

import os
from collections.abc import Iterator
from contextlib import suppress

from ocistore.linux.files import opened, write_all
from ocistore.network.name_files import name_files
from ocistore.network.roster import Peer, Roster


def write_names(roster: Roster) -> None:
    """Bring each member's files up to date. They are written in place, since each is mounted in its container."""
    shared = _addresses(roster.peers)
    for member in roster.members:
        hosts = shared | {member.peer.hostname: member.peer.address} | dict(member.hosts)
        for path, content in name_files("bridge", member.peer.hostname, hosts).items():
            with suppress(OSError), opened(member.directory + path, os.O_RDWR) as fd:  # The image may have no room.
                if os.pread(fd, len(content) + 1, 0) != content:
                    write_all(fd, content)
                    os.ftruncate(fd, len(content))


def full_name(name: str, peers: list[Peer]) -> str:
    """The last part of an item's name stands for it, unless another has that name or that last part."""
    names = {each for peer in peers for each in peer.names}
    longer = [each for each in names if each.rpartition("/")[2] == name]
    return longer[0] if len(longer) == 1 else name


def _addresses(peers: list[Peer]) -> dict[str, str]:
    """An item's name stands for its first instance. A `hostname` cannot take a name from an item."""
    peers = sorted(peers, key=lambda peer: (peer.number, peer.subject != "default", peer.subject))
    claims = [
        *((name, peer) for peer in peers for name in peer.names),
        *((name, peer) for peer in peers for name in _further_names(peer)),
        *((peer.hostname, peer) for peer in peers),
    ]
    addresses: dict[str, str] = {}
    for name, peer in claims:
        addresses.setdefault(name.lower(), peer.address)
    return {name: address for name, address in addresses.items() if name.partition(".")[0] != "localhost"}


def _further_names(peer: Peer) -> Iterator[str]:
    for name in (each.rpartition("/")[2] for each in peer.names):
        yield from (name, f"{peer.subject}.{name}", f"{peer.number}.{peer.subject}.{name}")
