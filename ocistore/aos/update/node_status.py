"""What a unit status says about this node, in each protocol's keys."""

import os
from collections.abc import Iterable
from contextlib import suppress

from ocistore.linux.cgroups import total_ram
from ocistore.node.runtimes import choose_runtime
from ocistore.space.partition import capacity
from ocistore.spec.node import NodeSettings
from ocistore.spec.platform import Platform

Json = dict[str, object]


def node_status(node: NodeSettings, protocol: int, component_types: Iterable[str] = ()) -> Json:
    """Each protocol also has the keys of the first release's status, which programs may read."""
    count, host = os.cpu_count() or 1, Platform.host()
    common: Json = {
        "numCpus": count,
        "totalRam": total_ram(),
        "partitions": [
            {"name": name, "types": [name], "totalSize": capacity(path).total} for name, path in node.partitions.items()
        ],
    }
    if protocol < 6:
        return {"nodeId": node.id, "nodeType": node.type, **common}
    cpu = {"modelName": _cpu_model(), "totalNumCores": count, "totalNumThreads": count, "maxDmips": node.max_dmips}
    if protocol == 6:
        return node_status(node, 5) | {
            "id": node.id,
            "name": os.uname().nodename,
            "type": node.type,
            "status": "provisioned",
            "osType": host.os,
            "maxDmips": node.max_dmips,
            "cpus": [cpu | {"arch": host.architecture}],
        }
    machine = {"architecture": host.architecture, **({"variant": host.variant} if host.variant else {})}
    system = {"os": host.os, "version": os.uname().release}
    return {
        "identity": {"codename": node.id, "title": os.uname().nodename},
        "nodeGroupSubject": {"codename": node.type},
        **common,
        "maxDmips": node.max_dmips,
        "osInfo": system,
        "cpus": [cpu | {"archInfo": machine}],
        "runtimes": [
            {
                "identity": {"codename": name},
                "runtimeType": name,
                "archInfo": machine,
                "osInfo": system,
                "maxInstances": 0,
            }
            for name in (*(each for each in node.known_runtimes if choose_runtime(node, (each,))), *component_types)
        ],
        "state": "provisioned",
        "isConnected": True,
    }


def _cpu_model() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return os.uname().machine
