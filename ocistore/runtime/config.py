"""config.json, as version 1.2.0 of the OCI runtime specification has it."""

import json
import os
import stat
from typing import NamedTuple

from ocistore.errors import UsageError, one_of, quoted
from ocistore.runtime.host import Device, grant, specification_version
from ocistore.runtime.instance import Instance
from ocistore.spec.item_config import ItemConfig, Quotas
from ocistore.spec.names import check_name
from ocistore.spec.node import NodeSettings, Runtime
from ocistore.spec.resources import Mount

Json = dict[str, object]

_PERIOD = 100_000
_ENVIRONMENT = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "TERM=xterm"
_INERT = "nosuid", "noexec", "nodev"
_MOUNTS = (
    Mount("/proc", "proc", "proc", _INERT),
    Mount("/dev", "tmpfs", "tmpfs", ("nosuid", "strictatime", "mode=755", "size=65536k")),
    Mount("/dev/pts", "devpts", "devpts", ("nosuid", "noexec", "newinstance", "ptmxmode=0666", "mode=0620", "gid=5")),
    Mount("/dev/shm", "tmpfs", "shm", (*_INERT, "mode=1777", "size=65536k")),
    Mount("/dev/mqueue", "mqueue", "mqueue", _INERT),
    Mount("/sys", "sysfs", "sysfs", (*_INERT, "ro")),
    Mount("/sys/fs/cgroup", "cgroup", "cgroup", (*_INERT, "relatime", "ro")),
)
_MASKED_IN_PROC = "acpi asound kcore keys latency_stats timer_list timer_stats sched_debug scsi"
_MASKED = *(f"/proc/{name}" for name in _MASKED_IN_PROC.split()), "/sys/firmware", "/sys/devices/virtual/powercap"
_READ_ONLY = "/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"
_NO_QUOTAS = Quotas(*[None] * len(Quotas._fields))


class Launch(NamedTuple):
    """What the user chooses about a container."""

    command: tuple[str, ...] = ()
    subject: str = "default"
    instance: int = 0
    engine: str = "auto"
    read_only: bool = False
    runtime: str | None = None
    network: str = "none"
    """`none`, `host`, or the path of a network namespace."""
    verify: bool = False
    """Whether every file is hashed first."""
    terminal: bool = False

    def checked(self) -> "Launch":
        one_of(self.engine, ("auto", "kernel", "fuse"))
        check_name(self.subject, "subject")
        if not 0 <= self.instance < 2**32:
            raise UsageError(f"{self.instance} cannot be an instance's index")
        if self.network in ("none", "host"):
            return self
        if not os.path.exists(self.network):
            raise UsageError(f"the network {quoted(self.network)} is not none, host or the path of a namespace")
        return self._replace(network=os.path.abspath(self.network))


class Config:
    """The maker of a config.json. All that can be wrong with the image or the node shows before anything is mounted."""

    def __init__(self, instance: Instance, node: NodeSettings, launch: Launch, runtime: Runtime | None) -> None:
        self._instance, self._node, self._launch, self._runtime = instance, node, launch, runtime
        self._item = item = instance.item_config
        self._quotas = _NO_QUOTAS if item.skip_resource_limits else item.quotas
        self._grants = grant(node, item.resources)
        self.user = instance.user()
        self.arguments = launch.command or (*instance.config.entrypoint, *instance.config.cmd)
        self.working_dir = os.path.normpath("/" + instance.config.working_dir.lstrip("/"))

    def mounts(self, volumes: list[Mount]) -> list[Mount]:
        """A later one replaces an earlier one of the same destination."""
        mounts = list(_MOUNTS)
        if self._item.quotas.tmp or self._launch.read_only:
            size = [f"size={self._quotas.tmp}"] if self._quotas.tmp else []
            mounts.append(Mount("/tmp", "tmpfs", "tmpfs", ("nosuid", "nodev", "strictatime", "mode=1777", *size)))
        if self._launch.network == "host":
            names = filter(os.path.exists, ("/etc/resolv.conf", "/etc/hosts"))
            mounts += [Mount(name, "bind", name, ("bind", "ro")) for name in names]
        return list({mount.destination: mount for mount in (*mounts, *self._grants.mounts, *volumes)}.values())

    def document(self, mounts: list[Mount], annotations: dict[str, str]) -> Json:
        document: Json = {
            "ociVersion": specification_version(),
            "root": {"path": "rootfs", "readonly": self._launch.read_only},
            "hostname": self._item.hostname or self._instance.instance_id[:8],
            "process": self._process(),
            "mounts": [mount.to_json() for mount in mounts],
            "linux": self._linux(),
            "annotations": self._annotations() | annotations,
        }
        if self._runtime and self._runtime.vm:
            document["vm"] = vm = dict(self._runtime.vm)
            if "hwConfig" in vm and self._quotas.ram:
                vm["hwConfig"] = {**vm["hwConfig"], "memory": self._quotas.ram}
        return document

    def _process(self) -> Json:
        instance, (uid, gid, groups), files = self._instance, self.user, self._quotas.open_files or 1024
        identity = (
            f"AOS_ITEM_ID={instance.item.name.name}",
            f"AOS_SUBJECT_ID={instance.subject}",
            f"AOS_INSTANCE_INDEX={instance.index}",
            f"AOS_INSTANCE_ID={instance.instance_id}",
        )
        lines = (*_ENVIRONMENT, *identity, *instance.config.env, *self._grants.env)
        # Another user starts with none, and gains them only from a setuid program or a file's own.
        held = self._node.capabilities if uid == 0 else ()
        return {
            "terminal": self._launch.terminal,
            "user": {"uid": uid, "gid": gid, "additionalGids": list(dict.fromkeys((*groups, *self._grants.groups)))},
            "args": self.arguments,
            "env": list({line.partition("=")[0]: line for line in lines if line.find("=") > 0}.values()),
            "cwd": self.working_dir,
            "capabilities": {"bounding": self._node.capabilities, "effective": held, "permitted": held},
            "rlimits": [{"type": "RLIMIT_NOFILE", "soft": files, "hard": files}],
            "noNewPrivileges": self._node.no_new_privileges,
        }

    def _linux(self) -> Json:
        namespaces = [{"type": kind} for kind in ("pid", "ipc", "uts", "mount", "cgroup")]
        if (network := self._launch.network) != "host":
            namespaces.append({"type": "network"} if network == "none" else {"type": "network", "path": network})
        devices = self._grants.devices
        allowed = [{"allow": True, **_numbers(device), "access": device.access} for device in devices]
        return {
            "namespaces": namespaces,
            "resources": {"devices": [{"allow": False, "access": "rwm"}, *allowed], **self._limits()},
            "devices": [_node_of(device) for device in {device.path: device for device in devices}.values()],
            "sysctl": dict(self._item.sysctl),
            "maskedPaths": _MASKED,
            "readonlyPaths": _READ_ONLY,
        }

    def _limits(self) -> Json:
        quotas, all_cores = self._quotas, _PERIOD * (os.cpu_count() or 1)
        cpu = (quotas.cpu_dmips, self._node.max_dmips) if quotas.cpu_dmips else (quotas.cpu_percent, 100)
        limits: Json = {}
        if cpu[0]:
            limits["cpu"] = {"period": _PERIOD, "quota": max(1000, all_cores * min(cpu[0], cpu[1]) // cpu[1])}
        for name, limit in (("memory", quotas.ram), ("pids", quotas.pids)):
            if limit:
                limits[name] = {"limit": min(limit, 2**63 - 1)}
        return limits

    def _annotations(self) -> dict[str, str]:
        instance = self._instance
        standard = {"stopSignal": instance.config.stop_signal, "exposedPorts": ",".join(instance.config.exposed_ports)}
        own = {
            "item": str(instance.item.name),
            "runtime": self._runtime and self._runtime.name,
            "hosts": self._grants.hosts,
            **_left_to_others(self._item, self._quotas),
        }
        return {f"org.opencontainers.image.{key}": value for key, value in standard.items() if value} | {
            f"io.ocistore.{key}": value if isinstance(value, str) else json.dumps(value)
            for key, value in own.items()
            if value not in (None, (), {})
        }


def _left_to_others(item: ItemConfig, quotas: Quotas) -> Json:
    """What only a network manager or a supervisor can enforce."""
    return {
        "uploadSpeed": quotas.upload_speed,
        "downloadSpeed": quotas.download_speed,
        "uploadLimit": quotas.upload,
        "downloadLimit": quotas.download,
        "allowedConnections": item.allowed_connections,
        "permissions": item.permissions,
        "startInterval": item.run_parameters.start_interval,
        "startBurst": item.run_parameters.start_burst,
        "restartInterval": item.run_parameters.restart_interval,
        "offlineTTL": item.offline_ttl,
    }


def _numbers(device: Device) -> Json:
    kind, number = "c" if stat.S_ISCHR(device.status.st_mode) else "b", device.status.st_rdev
    return {"type": kind, "major": os.major(number), "minor": os.minor(number)}


def _node_of(device: Device) -> Json:
    status = device.status
    owner = {"fileMode": stat.S_IMODE(status.st_mode), "uid": status.st_uid, "gid": status.st_gid}
    return {"path": device.path, **_numbers(device), **owner}
