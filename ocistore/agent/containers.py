"""The record of an instance's container, which the job that has started it leaves behind."""

from typing import NamedTuple

from ocistore.agent.files import InstanceFiles, load_record, save_record
from ocistore.linux.processes import Process
from ocistore.spec.health_check import HealthCheck


class Container(NamedTuple):
    """A container that has been started. It may have ended since."""

    content: str
    """That of the assignment which it was started for."""
    version: str
    process: Process
    started: float
    """In seconds since the boot."""
    runtime: tuple[str, ...]
    """The command."""
    stop_signal: int
    health_check: HealthCheck | None
    address: str
    interface: str
    """The host's end of its link. Both are empty if it has loopback alone."""
    state_file: str = ""
    """Where its /state.dat is on the host, if it has one."""

    def save(self, files: InstanceFiles) -> None:
        save_record(files.container, self._asdict())

    @classmethod
    def load(cls, files: InstanceFiles) -> "Container | None":
        if (fields := load_record(files.container, cls._fields)) is None:
            return None
        check = fields["health_check"]
        return cls(**fields)._replace(
            process=Process(*fields["process"]),
            runtime=tuple(fields["runtime"]),
            health_check=HealthCheck(tuple(check[0]), *check[1:5]) if check else None,
        )
