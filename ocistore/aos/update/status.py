"""The unit status, in the JSON of the protocol that the last desired status used."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from ocistore.aos.update.state import Journal, Line
from ocistore.node.unit_config import load_unit_config
from ocistore.space.partition import capacity
from ocistore.spec.fields import Fields
from ocistore.spec.instances import instance_id
from ocistore.store.store import Store

Json = dict[str, object]
_IN_PROTOCOL_7 = {"error": "failed", "downloaded": "pending"}


def lines_of(store: Store, journal: Journal) -> list[Line]:
    """The items of the desired status that was reached, and of the one under way."""
    lines = {line.item: line for line in (*journal.reached, *journal.pending)}.values()
    gone = "it is no longer installed; apply the desired status again"
    return [
        line
        if line.state != "installed" or store.catalog.by_name(line.item)
        else replace(line, state="error", error=gone, error_code=5)
        for line in lines
    ]


def unit_status(store: Store, journal: Journal, running: set[str]) -> Json:
    lines, node = lines_of(store, journal), store.settings.node
    subjects = sorted({subject for _, subject, _ in journal.instances})
    instances = list(_instances(journal, running))
    about = {"numCpus": os.cpu_count(), "totalRam": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    partitions = [
        {"name": name, "types": [name], "totalSize": capacity(path).total} for name, path in node.partitions.items()
    ]
    if journal.protocol < 7:
        return {
            "unitConfig": _unit_config(store, journal, "vendorVersion", "status", "error"),
            **{
                f"{kind}s": [_entry(line) for line in lines if line.type == kind]
                for kind in ("service", "layer", "component")
            },
            "instances": [
                {
                    "serviceId": name,
                    "subjectId": subject,
                    "instance": index,
                    **(line.reported if line else {}),
                    "runState": state,
                    "nodeId": node.id,
                }
                for name, subject, line, index, state in instances
            ],
            "unitSubjects": subjects,
            "nodes": [{"nodeId": node.id, "nodeType": node.type, **about, "partitions": partitions}],
        }
    return {
        "isDeltaInfo": False,
        "unitConfig": _unit_config(store, journal, "version", "state", "failed"),
        "nodes": [
            {
                "identity": {"codename": node.id},
                "nodeGroupSubject": {"codename": node.type},
                **about,
                "partitions": partitions,
            }
        ],
        "items": [
            {
                "item": {"id": line.name, "type": line.type},
                "version": line.version,
                "state": _IN_PROTOCOL_7.get(line.state, line.state),
            }
            | _error_info(line.error, line.error_code)
            for line in lines
        ],
        "instances": [
            {
                "item": {"id": name},
                "subject": {"id": subject},
                "version": line.version if line else "",
                "instances": [{"node": {"codename": node.id}, "instance": each[3], "state": each[4]} for each in group],
            }
            for (name, subject, line), group in groupby(instances, lambda each: each[:3])
        ],
        "subjects": [{"codename": subject} for subject in subjects],
    }


def _entry(line: Line) -> Json:
    digest = {"digest": line.digest} if line.digest else {}
    return {"id": line.name, **line.reported, **digest, "status": line.state} | _error_info(line.error, line.error_code)


def _error_info(message: str | None, code: int) -> Json:
    return {"errorInfo": {"aosCode": code, "exitCode": 0, "message": message}} if message else {}


def _instances(journal: Journal, running: set[str]) -> Iterator[tuple[str, str, Line | None, int, str]]:
    """ocistore starts none by itself. One is active while a container runs from its bundle."""
    for name, subject, number in journal.instances:
        line = next((line for line in journal.reached if line.name == name), None)
        for index in range(number):
            yield name, subject, line, index, "active" if instance_id(name, subject, index) in running else "inactive"


def _unit_config(store: Store, journal: Journal, version_key: str, state_key: str, failed: str) -> list[Json]:
    installed, entries = load_unit_config(store), list[Json]()
    if installed.state != "absent":
        version = str(installed.config.version) if installed.config else ""
        entries.append(
            {version_key: version, state_key: failed if installed.error else "installed"}
            | _error_info(installed.error, 1)
        )
    if journal.unit_config_error:
        sent = Fields(journal.unit_config if isinstance(journal.unit_config, dict) else {}, "unitConfig")
        stated = sent.raw(sent.first("version", "vendorVersion")) or ""
        entries.append({version_key: stated, state_key: failed} | _error_info(journal.unit_config_error, 6))
    return entries
