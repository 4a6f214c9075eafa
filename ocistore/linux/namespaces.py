"""A process's namespaces, which decide whose mounts it can see: only those of processes in its pid namespace."""

import os
import re
from typing import NamedTuple

_FIRST_PID_NAMESPACE = 0xEFFFFFFC  # The kernel's PROC_PID_INIT_INO.


class Namespaces(NamedTuple):
    """The boot and the namespaces that a process is in."""

    boot: str
    pid_namespace: int
    init_started: int
    """When the first process of that namespace started. The kernel gives a namespace's number out again."""
    mount_namespace: int

    @classmethod
    def own(cls) -> "Namespaces":
        with open("/proc/sys/kernel/random/boot_id") as boot:
            boot_id = boot.read()[:8]
        try:
            with open("/proc/1/stat", "rb") as status:
                started = int(status.read().rpartition(b")")[2].split()[19])
        except OSError:  # /proc hides it from this user.
            started = -1
        return cls(boot_id, os.stat("/proc/self/ns/pid").st_ino, started, os.stat("/proc/self/ns/mnt").st_ino)

    @classmethod
    def at_end_of(cls, text: str) -> "Namespaces | None":
        match = re.search(r"-([0-9a-f]{8})-(\d+)-(-?\d+)-(\d+)$", text)
        return cls(match[1], int(match[2]), int(match[3]), int(match[4])) if match else None

    def __str__(self) -> str:
        return f"{self.boot}-{self.pid_namespace}-{self.init_started}-{self.mount_namespace}"

    @property
    def is_on_host(self) -> bool:
        """Whether every process of the machine is visible from here."""
        return self.pid_namespace == _FIRST_PID_NAMESPACE and self.init_started >= 0

    def sees_all_of(self, other: "Namespaces") -> bool:
        """Whether every process that is left of those which the other could start is visible from here."""
        is_same = (self.pid_namespace, self.init_started) == (other.pid_namespace, other.init_started)
        return self.boot != other.boot or is_same or self.is_on_host
