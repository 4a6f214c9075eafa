"""`/metrics`, in Prometheus's text form."""

import os
import resource
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from sqlalchemy import Column, Connection, func, select

from ocistore.fleet.database.tables import batches, bundles, campaigns, jobs, servers
from ocistore.fleet.records.census import units_by_health, units_by_version
from ocistore.fleet.records.jobs import Kind
from ocistore.fleet.rules.states import BatchState, BundleState, CampaignState

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_STARTED = time.time()


class Metric(NamedTuple):
    """One family of series. It is a counter if its name ends in `_total`."""

    name: str
    help: str
    series: Iterable[tuple[Mapping[str, str], float]]

    def lines(self) -> Iterator[str]:
        yield f"# HELP {self.name} {self.help}\n"
        yield f"# TYPE {self.name} {'counter' if self.name.endswith('_total') else 'gauge'}\n"
        for labels, value in self.series:
            pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
            yield f"{self.name}{pairs and f'{{{pairs}}}'} {value}\n"


def of_fleet(db: Connection) -> list[Metric]:
    """These are the same on each server."""

    def by(column: Column[str], values: Iterable[str]) -> list[tuple[dict[str, str], float]]:
        counts = {row[0]: row[1] for row in db.execute(select(column, func.count()).group_by(column))}
        return [({column.name: each}, counts.get(each, 0)) for each in values]

    health = [({"health": key}, count) for key, count in units_by_health(db).items()]
    versions = [({"item": each.codename, "version": each.version}, each.units) for each in units_by_version(db)]
    return [
        Metric("ocistore_units", "Units, by their health.", health),
        Metric("ocistore_version_units", "Units that have a version installed.", versions),
        Metric("ocistore_bundles", "Uploads.", by(bundles.c.state, BundleState)),
        Metric("ocistore_batches", "Verification batches.", by(batches.c.state, BatchState)),
        Metric("ocistore_campaigns", "Campaigns.", by(campaigns.c.state, CampaignState)),
        Metric("ocistore_jobs", "Builds and deltas that wait or run.", by(jobs.c.kind, Kind)),
        Metric(
            "ocistore_servers", "Servers that run.", [({}, db.scalar(select(func.count()).select_from(servers)) or 0)]
        ),
    ]


def of_server(links: int, responses: Counter[int], blob_bytes: int) -> list[Metric]:
    with open("/proc/self/statm") as file:
        resident = int(file.read().split()[1]) * resource.getpagesize()
    by_status = [({"status": str(status)}, count) for status, count in sorted(responses.items())]
    return [
        Metric("process_resident_memory_bytes", "Memory of this server.", [({}, resident)]),
        Metric("process_cpu_seconds_total", "CPU time of this server.", [({}, time.process_time())]),
        Metric("process_start_time_seconds", "When it started.", [({}, _STARTED)]),
        Metric("process_max_fds", "The descriptors that it may have.", [({}, os.sysconf("SC_OPEN_MAX"))]),
        Metric("ocistore_links", "Links that this server has.", [({}, links)]),
        Metric("ocistore_responses_total", "Requests that it has answered.", by_status),
        Metric("ocistore_blob_bytes_total", "Bytes of blobs that it has sent.", [({}, blob_bytes)]),
    ]


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
