"""Linking a container to the host with the CNI plugins `ptp`, `static` and `bandwidth`.

Each container has a link of its own, and the host routes between them. On a Linux bridge the firewall would see their
traffic only with br_netfilter, and one container could take another's address by ARP.
"""

import hashlib
import json
import os
import subprocess
from ipaddress import IPv4Network
from typing import Any

from ocistore.errors import OcistoreError, quoted
from ocistore.linux.programs import end_with_parent, find_program
from ocistore.network.roster import Member
from ocistore.spec.network import NetworkSettings

_PLUGINS = "ptp", "static", "bandwidth"
_USUAL_PLACES = "/opt/cni/bin", "/usr/lib/cni", "/usr/libexec/cni"
_PATIENCE = 30
# The kernel counts a bucket in 32 bits of time, and the plugin in 32 bits of bytes.
_SLOWEST, _FASTEST, _SMALLEST_BURST = 16, 10**9, 3028


def what_is_missing(settings: NetworkSettings) -> str:
    """Why no container can have a network, with the remedy; empty if one can."""
    if not _plugin_dir(settings):
        return "the CNI plugins are missing; install containernetworking-plugins, or set network.pluginDir"
    return "" if find_program("nft") else "nft is missing; install nftables"


def add_link(settings: NetworkSettings, member: Member) -> str:
    """Returns the name of the host's end."""
    result = _call(settings, "ADD", member, _link(settings, member))
    if any(member.speeds):
        _call(settings, "ADD", member, _shaping(member) | {"prevResult": result})
    return str(next(each["name"] for each in result["interfaces"] if not each.get("sandbox")))


def delete_link(settings: NetworkSettings, member: Member) -> None:
    """It may have gone already, or never have been whole."""
    if member.speeds.upload:
        _call(settings, "DEL", member, _shaping(member))
    if os.path.exists(member.namespace):
        _call(settings, "DEL", member, _link(settings, member))


def _link(settings: NetworkSettings, member: Member) -> dict[str, object]:
    subnet = IPv4Network(settings.subnet, strict=False)
    address = {"address": f"{member.peer.address}/{subnet.prefixlen}", "gateway": str(subnet[1])}
    return {"type": "ptp", "ipam": {"type": "static", "addresses": [address], "routes": [{"dst": "0.0.0.0/0"}]}}


def _shaping(member: Member) -> dict[str, object]:
    config: dict[str, object] = {"type": "bandwidth"}
    for direction, speed in (("egress", member.speeds.upload), ("ingress", member.speeds.download)):
        if speed:
            rate = min(max(speed, _SLOWEST), _FASTEST)
            config |= {f"{direction}Rate": 8 * rate, f"{direction}Burst": 8 * max(rate // 4, _SMALLEST_BURST)}
    return config


def _call(settings: NetworkSettings, command: str, member: Member, config: dict[str, object]) -> Any:
    directory, what = _plugin_dir(settings), f"the CNI plugin {config['type']}"
    if not directory:
        raise OcistoreError(what_is_missing(settings))
    variables = {
        "CNI_COMMAND": command,
        "CNI_CONTAINERID": hashlib.sha256(os.fsencode(member.directory)).hexdigest(),
        "CNI_NETNS": member.namespace,
        "CNI_IFNAME": "eth0",
        "CNI_PATH": directory,
    }
    try:
        result = subprocess.run(
            [f"{directory}/{config['type']}"],
            input=json.dumps({"cniVersion": "0.4.0", "name": "ocistore", **config}).encode(),
            capture_output=True,
            env=variables,
            timeout=_PATIENCE,
            preexec_fn=end_with_parent(),
            check=False,
        )
        answer = json.loads(result.stdout or b"{}")
    except (subprocess.TimeoutExpired, ValueError):
        raise OcistoreError(f"{what} gives no answer that can be read") from None
    if result.returncode:
        raise OcistoreError(f"{what} failed: {quoted(str(answer.get('msg') or f'exit status {result.returncode}'))}")
    return answer


def _plugin_dir(settings: NetworkSettings) -> str:
    stated = [settings.plugin_dir] if settings.plugin_dir else os.environ.get("CNI_PATH", "").split(":")
    for directory in [each for each in stated if each] or _USUAL_PLACES:
        if all(os.access(f"{directory}/{plugin}", os.X_OK) for plugin in _PLUGINS):
            return directory
    return ""
