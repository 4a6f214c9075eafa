"""What the settings, the flags and an item config say about a container's network."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ocistore.errors import FormatError, UsageError, quoted
from ocistore.spec import limits
from ocistore.spec.fields import Fields

_PORTS = r"([0-9]{1,5})(?:[-:]([0-9]{1,5}))?"
_OCTET = r"(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_ADDRESS = rf"{_OCTET}(?:\.{_OCTET}){{3}}"
_PORT_NUMBERS = range(1, 1 << 16)
_SUBNET = "10.87.0.0/16"


class NetworkSettings(NamedTuple):
    """The addresses that containers get, and where the CNI plugins are."""

    subnet: str
    plugin_dir: str
    """Empty for the usual places."""

    @classmethod
    def read(cls, fields: Fields, path: Callable[[Fields, str], str]) -> "NetworkSettings":
        def subnet(key: str) -> str:
            if key in fields and not re.fullmatch(rf"{_ADDRESS}/(?:[89]|1[0-9]|2[0-9])", fields.text(key)):
                raise fields.error(key, f"must be an IPv4 network of 8 to 29 bits, such as {_SUBNET}")
            return fields.text(key)

        return cls(
            fields.lenient(subnet, "subnet") or _SUBNET, fields.lenient(partial(path, fields), "pluginDir") or ""
        )


class Connection(NamedTuple):
    """An entry of `allowedConnections`: the ports of an item's instances that may be connected to."""

    item: str
    first_port: int
    last_port: int
    protocol: str

    @classmethod
    def parse(cls, text: str) -> "Connection":
        """From `ITEM/PORT[-PORT][/PROTOCOL]`. A deployment bundle has a colon between the ports."""
        if match := re.fullmatch(rf"(.+)/{_PORTS}(?:/((?i:tcp|udp)))?", text, re.ASCII):
            first, last = int(match[2]), int(match[3] or match[2])
            if first in _PORT_NUMBERS and last in _PORT_NUMBERS and first <= last:
                return cls(match[1], first, last, (match[4] or "tcp").lower())
        raise FormatError(f"{quoted(text)} is not ITEM/PORT[-PORT][/tcp|udp]")


class PublishedPort(NamedTuple):
    """A port of the host that leads to one of a container."""

    address: str
    """Empty for all of the host's."""
    host_port: int
    port: int
    protocol: str

    @classmethod
    def parse(cls, text: str) -> "PublishedPort":
        match = re.fullmatch(rf"(?:({_ADDRESS}):)?([0-9]{{1,5}}):([0-9]{{1,5}})(?:/(tcp|udp))?", text)
        if not match or int(match[2]) not in _PORT_NUMBERS or int(match[3]) not in _PORT_NUMBERS:
            raise UsageError(f"{quoted(text)} cannot be published: write [ADDRESS:]HOST:PORT[/udp], as in 8080:80")
        return cls("" if match[1] in (None, "0.0.0.0") else match[1], int(match[2]), int(match[3]), match[4] or "tcp")

    def __str__(self) -> str:
        return f"{self.address or '0.0.0.0'}:{self.host_port}:{self.port}/{self.protocol}"

    def overlaps(self, other: "PublishedPort") -> bool:
        is_same_address = not self.address or other.address in ("", self.address)
        return is_same_address and (self.host_port, self.protocol) == (other.host_port, other.protocol)


def is_hostname(text: str) -> bool:
    return len(text) <= limits.HOSTNAME_LENGTH and bool(re.fullmatch(r"\w[\w.-]*", text, re.ASCII))
