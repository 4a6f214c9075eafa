"""What the agent says of each instance, and how a failure changes that. Other processes read it from `runtimeDir`."""

from typing import NamedTuple

from ocistore.agent.containers import Container
from ocistore.agent.files import InstanceFiles, known_instances, load_record, save_record
from ocistore.spec.instances import short_subject
from ocistore.store.store import Store

RUNNING = "agent"
"""The name of the lock that a running agent has."""


class Report(NamedTuple):
    """How one instance is doing. Times are in seconds since the boot."""

    item: str
    version: str
    subject: str
    number: int
    codename: str
    content: str
    """That of the assignment which this is about."""
    state: str = "activating"
    """`activating`, `active`, `inactive` or `failed`."""
    error: str = ""
    exit_code: int | None = None
    restarts: int = 0
    since: float | None = None
    """From when it has been trying to become healthy."""
    failures: int = 0
    """Since it was last healthy."""
    exits: int = 0
    lived: float = 0
    """Both count from its first start, for `startBurst` and `startInterval`."""
    is_barred: bool = False
    stays_down: bool = False
    waits_for: str = ""
    """The item that it depends on, while that keeps it from its first start."""

    @property
    def label(self) -> str:
        subject = "" if self.subject == "default" else f" for {short_subject(self.subject)}"
        return (
            f"{self.codename or self.item}:{self.version}".removesuffix(":")
            + subject
            + (f" #{self.number}" if self.number else "")
        )

    @property
    def has_completed(self) -> bool:
        return self.stays_down and self.state == "inactive"

    def save(self, files: InstanceFiles) -> None:
        save_record(files.report, self._asdict())

    @classmethod
    def load(cls, files: InstanceFiles) -> "Report | None":
        fields = load_record(files.report, cls._fields)
        return None if fields is None else cls(**fields)


class ObservedInstance(NamedTuple):
    """An instance as it is at this moment, with its container if that runs."""

    files: InstanceFiles
    report: Report
    container: Container | None


def is_agent_running(store: Store) -> bool:
    with store.leases() as leases:
        return leases.has_flag(RUNNING)


def observed_instances(store: Store) -> list[ObservedInstance]:
    """The agent's instances. A report is checked against the container, since the agent may be behind, or down."""
    found, is_watched = [], is_agent_running(store)
    for files in known_instances(store):
        if (report := Report.load(files)) is None:
            continue
        container = Container.load(files)
        container = container if container and container.process.is_running() else None
        if container and container.content != report.content:
            report = Report(report.item, container.version, *report[2:5], container.content)
        elif not container and not report.is_barred and report.state in ("activating", "active"):
            stopped = report._replace(state="inactive", error="it is not running, and neither is the agent")
            report = report._replace(state="activating") if is_watched else stopped
        found.append(ObservedInstance(files, report, container))
    return sorted(found, key=lambda each: (each.report.item, each.report.subject, each.report.number))
