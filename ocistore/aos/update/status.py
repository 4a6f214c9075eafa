"""The unit status, in the JSON of the protocol that the last desired status used."""

import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ocistore.aos.update.identity import is_the_item
from ocistore.aos.update.state import BAD_CHECKSUM, NOT_FOUND, ItemState, Stage, UpdateState
from ocistore.node.unit_config import load_unit_config
from ocistore.space.partition import capacity
from ocistore.spec.fields import Fields
from ocistore.spec.instances import instance_id
from ocistore.spec.names import ItemName
from ocistore.spec.versions import version_key
from ocistore.store.health.marks import load_marks
from ocistore.store.store import Store

Json = dict[str, object]
_IN_PROTOCOL_7 = {Stage.ERROR: "failed", Stage.DOWNLOADED: "pending"}


class InstanceState(NamedTuple):
    """One desired instance: whether it is `active`, and the version that runs, or else the one that would."""

    item: str
    subject: str
    number: int
    state: str
    version: str
    reported: Mapping[str, object]
    """The version, in the keys of the desired status."""


def downloaded_flag(name: ItemName) -> str:
    """The flag that a running update sets once it has an item."""
    return f"downloaded {name.name}\n{name.version}"


def item_states(store: Store, state: UpdateState) -> list[ItemState]:
    """The items of the desired status that was reached, and of the one under way, as they are now."""

    def as_it_is(item: ItemState) -> ItemState:
        if item.stage is Stage.DOWNLOADING and leases.has_flag(downloaded_flag(item.name)):
            return item._replace(stage=Stage.DOWNLOADED)
        if item.stage not in (Stage.TRIAL, Stage.INSTALLED):
            return item
        found = store.catalog.by_name(item.name)
        if found and found.id in marks:
            problem = f"it is damaged ({marks[found.id]}); the mount daemon fetches it again, as does `ocistore apply`"
            return item._replace(stage=Stage.ERROR, error=problem, error_code=BAD_CHECKSUM)
        if found and is_the_item(store.content, found.record, item.type, item.digest):
            return item
        problem = "another image has been imported under its name" if found else "it is no longer installed"
        return item._replace(
            stage=Stage.ERROR, error=f"{problem}; apply the desired status again", error_code=NOT_FOUND
        )

    marks = load_marks(store.catalog)
    with store.leases() as leases:
        return list(map(as_it_is, {item.name: item for item in (*state.reached, *state.pending)}.values()))


def unit_status(store: Store, state: UpdateState, items: list[ItemState], running: Mapping[str, list[str]]) -> Json:
    """`running` has, for each instance's id, the versions of which a container runs."""
    failure = {} if any(item.error for item in items) else _error_info(state.error, 1)
    node, subjects = store.settings.node, sorted({each.subject for each in state.instances})
    instances = list(_instances(state, running))
    about = {"numCpus": os.cpu_count(), "totalRam": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    partitions = [
        {"name": name, "types": [name], "totalSize": capacity(path).total} for name, path in node.partitions.items()
    ]
    if state.protocol < 7:
        return {
            "unitConfig": _unit_config(store, state, "vendorVersion", "status", "error"),
            **{
                f"{kind}s": [_entry(item) for item in items if item.type == kind]
                for kind in ("service", "layer", "component")
            },
            "instances": [
                {
                    "serviceId": each.item,
                    "subjectId": each.subject,
                    "instance": each.number,
                    **each.reported,
                    "runState": each.state,
                    "nodeId": node.id,
                }
                for each in instances
            ],
            "unitSubjects": subjects,
            "nodes": [{"nodeId": node.id, "nodeType": node.type, **about, "partitions": partitions}],
            **failure,
        }
    return {
        "isDeltaInfo": False,
        "unitConfig": _unit_config(store, state, "version", "state", "failed"),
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
                "item": {"id": item.name.name, "type": item.type},
                "version": item.name.version,
                "state": _IN_PROTOCOL_7.get(item.stage, item.stage.value),
            }
            | _error_info(item.error, item.error_code)
            for item in items
        ],
        "instances": [
            {
                "item": {"id": name},
                "subject": {"id": subject},
                "version": version,
                "instances": [
                    {"node": {"codename": node.id}, "instance": each.number, "state": each.state} for each in group
                ],
            }
            for (name, subject, version), group in _by_version(instances).items()
        ],
        "subjects": [{"codename": subject} for subject in subjects],
        **failure,
    }


def _entry(item: ItemState) -> Json:
    entry = {"id": item.name.name, **item.reported, **({"digest": item.digest} if item.digest else {})}
    return entry | {"status": item.stage.value} | _error_info(item.error, item.error_code)


def _error_info(message: str | None, code: int) -> Json:
    return {"errorInfo": {"aosCode": code, "exitCode": 0, "message": message}} if message else {}


def _instances(state: UpdateState, running: Mapping[str, list[str]]) -> Iterator[InstanceState]:
    """ocistore starts none by itself. One is active while a container runs from its bundle."""
    in_order = sorted(state.reached, key=lambda item: (item.type == "service", version_key(item.name.version)))
    newest = {item.name.name: item for item in in_order}
    known = {item.name: item.reported for item in (*state.former, *state.previous, *state.reached)}
    for name, subject, count in state.instances:
        item = newest.get(name)
        desired = item.name.version if item else ""
        for number in range(count):
            versions = running.get(instance_id(name, subject, number), [])
            version = desired if desired in versions or not versions else versions[0]
            reported = known.get(ItemName(name, version)) or (_restated(item, version) if item else {})
            yield InstanceState(name, subject, number, "active" if versions else "inactive", version, reported)


def _restated(item: ItemState, version: str) -> Mapping[str, object]:
    """A version that was never desired, in the keys that the desired status has for its own."""
    number = int(version) if version.isascii() and version.isdigit() else 0
    as_text = {key: version for key, value in item.reported.items() if value == item.name.version}
    return as_text | ({"aosVersion": number} if "aosVersion" in item.reported else {})


def _by_version(instances: list[InstanceState]) -> dict[tuple[str, str, str], list[InstanceState]]:
    groups: dict[tuple[str, str, str], list[InstanceState]] = {}
    for each in instances:
        groups.setdefault((each.item, each.subject, each.version), []).append(each)
    return groups


def _unit_config(store: Store, state: UpdateState, version_key: str, state_key: str, failed: str) -> list[Json]:
    installed, entries = load_unit_config(store), list[Json]()
    if installed.state != "absent":
        version = str(installed.config.version) if installed.config else ""
        entries.append(
            {version_key: version, state_key: failed if installed.error else "installed"}
            | _error_info(installed.error, 1)
        )
    if state.unit_config_error:
        sent = Fields(state.unit_config if isinstance(state.unit_config, dict) else {}, "unitConfig")
        stated = sent.raw(sent.first("version", "vendorVersion")) or ""
        entries.append({version_key: stated, state_key: failed} | _error_info(state.unit_config_error, 6))
    return entries
