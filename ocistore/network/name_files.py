"""The files by which a container finds names: `/etc/hostname`, `/etc/hosts` and `/etc/resolv.conf`."""

import ipaddress
import os
from collections.abc import Mapping
from contextlib import suppress

from ocistore.spec.network import is_hostname

_LOCALHOST = "127.0.0.1\tlocalhost", "::1\tlocalhost ip6-localhost ip6-loopback"
_RESOLVERS = "/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"
"""The second has the servers behind systemd's stub, which listens only on the host's loopback."""


def name_files(network: str, hostname: str, granted_hosts: Mapping[str, str]) -> dict[str, bytes]:
    """By their paths in the container. On the host's network it takes the host's own `resolv.conf`, if there is one."""
    own = f"/etc/netns/{os.path.basename(network)}" if "/" in network else ""  # As `ip netns exec` has it.
    hosts = _lines("/etc/hosts" if network == "host" else own and f"{own}/hosts")
    hosts += [f"{ip}\t{name}" for name, ip in granted_hosts.items() if is_hostname(name) and _address(ip)]
    known = {name for line in hosts for name in line.partition("#")[0].split()[1:]}
    hosts[:0] = () if "localhost" in known else _LOCALHOST
    hosts += [f"127.0.0.1\t{hostname}"] if hostname not in {*known, "localhost"} and is_hostname(hostname) else []
    files = {"/etc/hostname": [hostname], "/etc/hosts": hosts}
    if network != "host" or not os.path.isfile(_RESOLVERS[0]):
        files["/etc/resolv.conf"] = _lines(own and f"{own}/resolv.conf") or (
            _reachable_resolvers() if own or network == "bridge" else []
        )
    return {path: "".join(f"{line}\n" for line in lines).encode(errors="replace") for path, lines in files.items()}


def _reachable_resolvers() -> list[str]:
    """The host's settings, without the servers on its loopback."""

    def is_local(line: str) -> bool:
        words = line.split()
        return words[:1] == ["nameserver"] and bool((found := _address("".join(words[1:2]))) and found.is_loopback)

    candidates = [[line for line in _lines(path) if not is_local(line)] for path in _RESOLVERS]
    return next((lines for lines in candidates if any(line.startswith("nameserver") for line in lines)), candidates[0])


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        return ipaddress.ip_address(text)
    return None


def _lines(path: str) -> list[str]:
    with suppress(OSError), open(path, errors="replace") as file:
        return file.read().splitlines()
    return []
