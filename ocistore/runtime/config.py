"""config.json, as version 1.2.0 of the OCI runtime specification has it."""

import os
import stat

from ocistore.errors import UsageError, quoted
from ocistore.linux.network import Traffic
from ocistore.network.name_files import name_files
from ocistore.network.roster import Member, Peer
from ocistore.runtime.accounts import Accounts
from ocistore.runtime.annotations import image_annotations, is_steering, left_to_others, our_annotations
from ocistore.runtime.host import Device, grant, is_own_network, most_open_files, specification_version
from ocistore.runtime.instance import Instance
from ocistore.runtime.launch import Launch
from ocistore.runtime.node_rootfs import host_binds
from ocistore.runtime.paths import is_within
from ocistore.runtime.process import Process
from ocistore.runtime.seccomp import load_profile
from ocistore.spec.item_config import Quotas
from ocistore.spec.node import NodeSettings, Runtime
from ocistore.spec.resources import Mount

Json = dict[str, object]

_PERIOD = 100_000
_TMPFS = "nosuid", "nodev", "strictatime", "mode=1777"
_TEMPORARY = "/run", "/var/tmp", "/tmp"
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


class Config:
    """The maker of a config.json. All that can be wrong with the image or the node shows before anything is mounted."""

    def __init__(self, instance: Instance, node: NodeSettings, launch: Launch, runtime: Runtime | None) -> None:
        self._instance, self._node, self._launch, self._runtime = instance, node, launch, runtime
        self._item = item = instance.item_config
        self._quotas = _NO_QUOTAS if item.skip_resource_limits else item.quotas
        self._confinement, self._grants = node.confinement, grant(node, item.resources)
        for mistake in filter(None, (self._confinement.mistake, item.mistake, *self._grants.mistakes)):
            raise UsageError(f"{instance.item.name} would be less confined than was meant: {mistake}")
        profile = launch.seccomp or self._confinement.seccomp or "unconfined"
        self._seccomp = load_profile(profile, self._confinement.capabilities)

        accounts = Accounts(instance)
        self.process = process = Process.of(instance, accounts, launch, self._grants.env)
        self.host_binds = host_binds(instance, node)
        is_shared = any(is_within(process.working_dir, path) for path in self.shared_paths)
        if not is_shared and not instance.has_room_for_directory(process.working_dir):
            raise UsageError(f"the working directory {quoted(process.working_dir)} is not a directory in the image")
        files = name_files(launch.network, process.hostname, self._grants.hosts)
        files |= accounts.completed(process.user, process.variable("HOME") or process.working_dir)
        self.files = {path: content for path, content in files.items() if instance.has_room_for_file(path)}
        """What is written for this container, by its path there."""
        self.warnings = list(self._grants.warnings)
        if steering := list(filter(is_steering, instance.config.labels)):
            self.warnings.append(
                f"the label {quoted(steering[0])} and its like are left out: a runtime would act on it"
            )

    def mounts(self, files: list[Mount], volumes: list[Mount]) -> list[Mount]:
        """A later one replaces an earlier one of the same destination, and each comes after those that it lies in."""
        mounts = [*_MOUNTS, *files]
        is_on_host = self._launch.network == "host" and os.path.isfile("/etc/resolv.conf")
        if is_on_host and self._instance.has_room_for_file("/etc/resolv.conf"):
            mounts.append(Mount("/etc/resolv.conf", "bind", "/etc/resolv.conf", ("bind", "ro")))
        if self._launch.read_only:
            mounts += [Mount(path, "tmpfs", "tmpfs", _TMPFS) for path in _TEMPORARY]
        if self._item.quotas.tmp:
            size = [f"size={self._quotas.tmp}"] if self._quotas.tmp else []
            mounts.append(Mount("/tmp", "tmpfs", "tmpfs", (*_TMPFS, *size)))
        latest = {each.destination: each for each in (*mounts, *self._grants.mounts, *volumes, *self._launch.mounts)}
        ordered: list[Mount] = []
        real = {path: self._instance.real_path(path) for path in latest}
        for mount in latest.values():
            inner = (n for n, each in enumerate(ordered) if is_within(real[each.destination], real[mount.destination]))
            ordered.insert(next(inner, len(ordered)), mount)
        return ordered

    @property
    def shared_paths(self) -> list[str]:
        """Where the node or the user puts something of the host's."""
        return [mount.destination for mount in (*self._grants.mounts, *self._launch.mounts)]

    @property
    def temporary_paths(self) -> list[str]:
        """Those that a read-only container may write, and that start with files of the image.

        An empty tmpfs will not do for them, and runc's own copying into one loses directories' modes.
        """
        paths = [
            path for path in _TEMPORARY if self._launch.read_only and not (path == "/tmp" and self._item.quotas.tmp)
        ]
        return [path for path in paths if (node := self._instance.tree.find(path.encode())) and node.children]

    def member(self, directory: str) -> Member:
        """The container as a member of the store's network, which keeps its files in `directory`."""
        instance, quotas = self._instance, self._quotas
        names = instance.item.name.name, *filter(None, [self._launch.codename])
        return Member(
            Peer(instance.instance_id, names, instance.subject, instance.index, self.process.hostname),
            directory,
            self._item.connections,
            (*self._launch.ports, *self._grants.ports),
            Traffic(quotas.upload_speed or 0, quotas.download_speed or 0),
            Traffic(quotas.upload or 0, quotas.download or 0),
            self._grants.hosts,
        )

    def document(self, mounts: list[Mount], annotations: dict[str, str], network: str) -> Json:
        """`network` is `none`, `host`, or the path of a namespace."""
        document: Json = {
            "ociVersion": specification_version(),
            "root": {"path": "rootfs", "readonly": self._launch.read_only},
            "hostname": self.process.hostname,
            "process": self._process(),
            "mounts": [mount.to_json() for mount in mounts],
            "linux": self._linux(network),
            "annotations": self._annotations() | annotations,
        }
        if self._runtime and self._runtime.vm:
            document["vm"] = vm = dict(self._runtime.vm)
            if "hwConfig" in vm and self._quotas.ram:
                vm["hwConfig"] = {**vm["hwConfig"], "memory": self._quotas.ram}
        return document

    def _process(self) -> Json:
        process, confinement, files = self.process, self._confinement, self._quotas.open_files
        uid, gid, groups, _ = process.user
        # Another user starts with none, and gains them only from a setuid program or a file's own.
        held = confinement.capabilities if uid == 0 else ()
        return {
            "terminal": self._launch.terminal,
            "user": {"uid": uid, "gid": gid, "additionalGids": list(dict.fromkeys((*groups, *self._grants.groups)))},
            "args": process.arguments,
            "env": process.env,
            "cwd": process.working_dir,
            "capabilities": {"bounding": confinement.capabilities, "effective": held, "permitted": held},
            "rlimits": [{"type": "RLIMIT_NOFILE", "soft": files or 1024, "hard": files or most_open_files()}],
            "noNewPrivileges": confinement.no_new_privileges,
        }

    def _linux(self, network: str) -> Json:
        namespaces = [{"type": kind} for kind in ("pid", "ipc", "uts", "mount", "cgroup")]
        if network != "host":
            namespaces.append({"type": "network"} if network == "none" else {"type": "network", "path": network})
        devices = self._grants.devices
        allowed = [{"allow": True, **_numbers(device), "access": device.access} for device in devices]
        return {
            "namespaces": namespaces,
            "resources": {"devices": [{"allow": False, "access": "rwm"}, *allowed], **self._limits()},
            "devices": [_node_of(device) for device in {device.path: device for device in devices}.values()],
            "sysctl": self._sysctl(),
            "maskedPaths": _MASKED,
            "readonlyPaths": _READ_ONLY,
            **({"seccomp": self._seccomp} if self._seccomp else {}),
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

    def _sysctl(self) -> dict[str, str]:
        """Any user may take a low port, in a network that is not the host's, if root may."""
        may_bind = "CAP_NET_BIND_SERVICE" in self._confinement.capabilities and is_own_network(self._launch.network)
        return ({"net.ipv4.ip_unprivileged_port_start": "0"} if may_bind else {}) | dict(self._item.sysctl)

    def _annotations(self) -> dict[str, str]:
        runtime = self._runtime and self._runtime.name
        own = {"item": str(self._instance.item.name), "runtime": runtime, "hosts": self._grants.hosts}
        return image_annotations(self._instance.config) | our_annotations(
            own | left_to_others(self._item, self._quotas)
        )


def _numbers(device: Device) -> Json:
    kind, number = "c" if stat.S_ISCHR(device.status.st_mode) else "b", device.status.st_rdev
    return {"type": kind, "major": os.major(number), "minor": os.minor(number)}


def _node_of(device: Device) -> Json:
    status = device.status
    owner = {"fileMode": stat.S_IMODE(status.st_mode), "uid": status.st_uid, "gid": status.st_gid}
    return {"path": device.path, **_numbers(device), **owner}
