"""What a process's cgroups, of version 1 or 2, say that it uses; and what the whole machine does."""

import os
from typing import NamedTuple

from ocistore.linux.mounts import mount_table


class Cgroup(NamedTuple):
    """The directories of a process's cgroups for memory and for CPU time. In version 2 they are one."""

    memory: str
    cpu: str

    @classmethod
    def of(cls, pid: int) -> "Cgroup":
        with open(f"/proc/{pid}/cgroup", errors="surrogateescape") as file:
            rows = [line.rstrip("\n").split(":", 2) for line in file]
        paths = {controller: path for _, controllers, path in rows for controller in controllers.split(",")}
        mounted = [entry for entry in mount_table() if entry.filesystem in ("cgroup", "cgroup2")]

        def directory(controller: str, proof: str) -> str:
            version, path = ("cgroup", paths[controller]) if controller in paths else ("cgroup2", paths.get("", ""))
            places = (
                f"{each.point}/{os.path.relpath(path or '/', each.root)}"
                for each in mounted
                if each.filesystem == version
            )
            return next((place for place in places if version == "cgroup2" or os.path.exists(f"{place}/{proof}")), "")

        return cls(directory("memory", "memory.stat"), directory("cpuacct", "cpuacct.usage"))

    def ram(self) -> int:
        """In bytes, without the cache that would be dropped first."""
        stat = _table(f"{self.memory}/memory.stat")
        is_old = "total_inactive_file" in stat
        used = _number(f"{self.memory}/memory.{'usage_in_bytes' if is_old else 'current'}")
        return max(0, used - stat["total_inactive_file" if is_old else "inactive_file"])

    def cpu_seconds(self) -> float:
        if os.path.exists(old := f"{self.cpu}/cpuacct.usage"):
            return _number(old) / 1e9
        return _table(f"{self.cpu}/cpu.stat")["usage_usec"] / 1e6


def total_ram() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def machine_ram() -> int:
    """The bytes that could not be had without swapping."""
    table = _table("/proc/meminfo")
    return 1024 * (table["MemTotal:"] - table["MemAvailable:"])


def machine_cpu_seconds() -> float:
    with open("/proc/stat", "rb") as file:
        user, nice, system, _idle, _waiting, interrupts, soft_interrupts = map(int, file.readline().split()[1:8])
    return (user + nice + system + interrupts + soft_interrupts) / os.sysconf("SC_CLK_TCK")


def _table(path: str) -> dict[str, int]:
    with open(path) as file:
        return {words[0]: int(words[1]) for words in map(str.split, file)}


def _number(path: str) -> int:
    with open(path, "rb") as file:
        return int(file.read())
