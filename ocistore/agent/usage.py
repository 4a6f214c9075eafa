"""Measuring what the node and each instance use. It reads only what the kernel has counted, and starts no program."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from ocistore.agent.containers import Container
from ocistore.agent.files import InstanceFiles
from ocistore.linux import cgroups
from ocistore.linux.network import Traffic, interface_traffic, routes
from ocistore.linux.processes import Process, uptime
from ocistore.space.partition import capacity
from ocistore.spec.item_config import ItemConfig
from ocistore.store.store import Store
from ocistore.teardown.layout import SCRATCH

NODE = "node"
"""The key of the node's usage, among the ids of instances."""


class Usage(NamedTuple):
    """What a node or an instance uses. The rates are since the last measurement, and None at the first."""

    ram: int | None
    cpu: float | None
    """In cores."""
    upload: float | None
    download: float | None
    """Both in bytes for each second."""
    traffic: Traffic
    """The bytes since it started."""
    partitions: Mapping[str, tuple[int, int]]
    """For each name, the bytes used and those that it has."""

    @classmethod
    def from_json(cls, row: list[Any]) -> "Usage":
        return cls(*row[:6])._replace(traffic=Traffic(*row[4]))


class _Counters(NamedTuple):
    """The figures that only grow, as they stood at one time."""

    time: float
    cpu_seconds: float | None
    traffic: Traffic


class Meter:
    """The last readings, from which the next give rates."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._last: dict[Process | None, _Counters] = {}
        self._cgroups: dict[Process, cgroups.Cgroup] = {}

    def measure(self, running: Iterable[tuple[InstanceFiles, Container, ItemConfig]]) -> dict[str, Usage]:
        last, known, interfaces = self._last, self._cgroups, interface_traffic()
        self._last, self._cgroups = {}, {}
        node = _Counters(uptime(), cgroups.machine_cpu_seconds(), _node_traffic(interfaces))
        found = {NODE: self._usage(None, last, node, cgroups.machine_ram(), self._node_partitions())}
        for files, container, config in running:
            process, ram, cpu = container.process, None, None
            with suppress(OSError, LookupError):  # It has ended, or its runtime gives it no cgroup.
                cgroup = self._cgroups[process] = known.get(process) or cgroups.Cgroup.of(process.pid)
                cpu = cgroup.cpu_seconds()
                ram = cgroup.ram()
            sent, received = interfaces.get(container.interface, Traffic())  # By the host's end of its link.
            counters = _Counters(uptime(), cpu, Traffic(received, sent))
            found[files.id] = self._usage(process, last, counters, ram, _volumes(files, config))
        return found

    def _usage(
        self,
        process: Process | None,
        last: Mapping[Process | None, _Counters],
        now: _Counters,
        ram: int | None,
        partitions: dict[str, tuple[int, int]],
    ) -> Usage:
        then, self._last[process] = last.get(process), now
        if then is None or now.time <= then.time:
            return Usage(ram, None, None, None, now.traffic, partitions)

        def rate(new: float | None, old: float | None) -> float | None:
            return None if new is None or old is None else max(0, new - old) / (now.time - then.time)

        upload, download = map(rate, now.traffic, then.traffic)
        return Usage(ram, rate(now.cpu_seconds, then.cpu_seconds), upload, download, now.traffic, partitions)

    def _node_partitions(self) -> dict[str, tuple[int, int]]:
        found = {name: capacity(path) for name, path in self._store.settings.node.partitions.items()}
        return {name: (each.total - each.free.bytes, each.total) for name, each in found.items()}


def _node_traffic(interfaces: Mapping[str, Traffic]) -> Traffic:
    """Through the interfaces that have a default route; with none, through all but loopback and containers' links."""
    names = {route.interface for route in routes() if route.mask == "0.0.0.0"}
    names = names or {name for name in interfaces if name != "lo" and not name.startswith(("veth", "bwp"))}
    counted = [traffic for name, traffic in interfaces.items() if name in names]
    return Traffic(sum(each.upload for each in counted), sum(each.download for each in counted))


def _volumes(files: InstanceFiles, config: ItemConfig) -> dict[str, tuple[int, int]]:
    """Each is a filesystem with just its quota free at first. With `skipResourceLimits` there is none to measure."""
    found = {}
    for kind, quota in (("storage", config.quotas.storage), ("state", config.quotas.state)):
        if quota and not config.skip_resource_limits:
            with suppress(OSError):
                status = os.statvfs(f"{files.bundle}/{SCRATCH}/{kind}")
                found[kind] = max(0, quota - status.f_bavail * status.f_frsize), quota
    return found
