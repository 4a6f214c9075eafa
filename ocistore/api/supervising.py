"""The agent's instances, usage and alerts, as public values."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime

from ocistore.agent import commands
from ocistore.agent.alerts import load_alerts
from ocistore.agent.logs import read_log
from ocistore.agent.reports import ObservedInstance, is_agent_running, observed_instances
from ocistore.agent.usage import NODE, Usage
from ocistore.api import values
from ocistore.errors import StateError, system_errors
from ocistore.linux.processes import uptime
from ocistore.store.store import Store


def instances(store: Store) -> list[values.Instance]:
    found, usages = observed_instances(store), commands.usages(store)
    if not is_agent_running(store):
        store.progress.note("the agent is not running")
    return [_instance(each, usages.get(each.files.id)) for each in found]


def restarted(store: Store, instance: ObservedInstance) -> values.Instance:
    commands.restart(store, instance)
    report = instance.report
    return _instance(commands.find_instance(store, report.item, report.subject, report.number), None)


def node_usage(store: Store) -> values.ResourceUsage:
    if (usage := commands.usages(store).get(NODE)) is None:
        raise StateError("only the agent measures the node, and it is not running")
    return _usage(usage)


def log_lines(path: str, tail: int | None, follow: bool) -> Iterator[values.LogLine]:
    with system_errors():
        for line in read_log(path, tail=tail, follow=follow):
            yield values.LogLine(time=_time(line.time), text=line.text)


def alerts(store: Store) -> list[values.Alert]:
    return [
        values.Alert(
            time=_time(entry.time),
            tag=entry.tag,
            message=entry.message,
            item=entry.item,
            subject=entry.subject,
            instance=entry.number,
            parameter=entry.parameter,
            value=entry.value,
            raised=entry.stands,
            fell_at=None if entry.fell is None else _time(entry.fell),
        )
        for entry in load_alerts(store)
    ]


def _instance(observed: ObservedInstance, usage: Usage | None) -> values.Instance:
    _, report, container = observed
    return values.Instance(
        item=report.item,
        version=report.version,
        codename=report.codename or None,
        subject=report.subject,
        instance=report.number,
        state=report.state,
        error=report.error or None,
        exit_code=report.exit_code,
        restarts=report.restarts,
        pid=container.process.pid if container else None,
        started_at=_time(time.time() - uptime() + container.started) if container else None,
        address=(container.address or None) if container else None,
        usage=_usage(usage) if container and usage else None,
    )


def _usage(usage: Usage) -> values.ResourceUsage:
    return values.ResourceUsage(
        ram=usage.ram,
        cpu=None if usage.cpu is None else round(100 * usage.cpu, 2),
        upload_rate=None if usage.upload is None else round(usage.upload),
        download_rate=None if usage.download is None else round(usage.download),
        uploaded=usage.traffic.upload,
        downloaded=usage.traffic.download,
        partitions={name: {"used": used, "total": total} for name, (used, total) in usage.partitions.items()},
    )


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
