"""Which proxy a request goes through, by the environment's variables and the rules of Go's library.

Docker, podman and skopeo follow those, and httpx's own differ.
"""

import ipaddress
import os
from contextlib import suppress

import httpx

from ocistore.errors import UsageError

_SCHEMES = "http", "https", "socks5", "socks5h"
_PORTS = {"http": 80, "https": 443}


def proxy_for(url: httpx.URL) -> httpx.URL | None:
    """`ALL_PROXY` counts where the scheme's own variable is not set, as for curl."""
    name = next(filter(_variable, (f"{url.scheme.upper()}_PROXY", "ALL_PROXY")), None)
    if name is None or is_loopback(url.host):
        return None
    host, port = url.raw_host.decode().lower().removesuffix("."), str(url.port or _PORTS[url.scheme])
    if any(_exempts(entry.strip().lower(), host, port) for entry in _variable("NO_PROXY").split(",")):
        return None
    text = _variable(name).strip()
    with suppress(httpx.InvalidURL):
        proxy = httpx.URL(text if "://" in text else f"http://{text}")
        if proxy.scheme in _SCHEMES and proxy.host and (proxy.port or 0) < 1 << 16:
            return proxy
    # It is not shown: it may have a password.
    raise UsageError(f"{name} must be an http://, https:// or socks5:// URL")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _variable(name: str) -> str:
    return os.environ.get(name) or os.environ.get(name.lower(), "")


def _exempts(entry: str, host: str, port: str) -> bool:
    """An entry is `*`, a network, or an address or a domain with an optional port. No name is resolved."""
    if entry == "*":
        return True
    name, colon, its_port = entry.rpartition(":")
    if not colon or (":" in name and not name.endswith("]")):
        name, its_port = entry, ""
    if its_port not in ("", port) or not name:
        return False
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(name.strip("[]"), strict=False)
    name = name.removeprefix("*") if name.startswith("*.") else name
    is_domain = not host.rpartition(".")[2].isdigit()
    return is_domain and (host.endswith(name) if name.startswith(".") else f".{host}".endswith(f".{name}"))
