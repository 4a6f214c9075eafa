"""The unit status, in the JSON of the protocol that the last desired status used."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ocistore.aos.protocol.own_keys import COMPLETED
from ocistore.aos.update.identity import is_the_item
from ocistore.aos.update.node_status import Json, node_status
from ocistore.aos.update.state import BAD_CHECKSUM, FAILED, INVALID, NOT_FOUND, ItemState, Stage, UpdateState, newest_of
from ocistore.errors import OcistoreError
from ocistore.node.runtimes import choose_runtime
from ocistore.node.unit_config import load_unit_config
from ocistore.spec.fields import Fields
from ocistore.spec.instances import instance_id
from ocistore.spec.names import ITEM_TYPES, ItemName
from ocistore.store.health.damage import known_damage
from ocistore.store.store import Store

_IN_PROTOCOL_7 = {Stage.ERROR: "failed", Stage.DOWNLOADED: "pending"}


class InstanceState(NamedTuple):
    """One desired instance: its state, and the version that runs, or else the one that would."""

    item: str
    subject: str
    number: int
    state: str
    version: str
    reported: Mapping[str, object]
    """The version, in the keys of the desired status."""
    error_info: Json
    has_completed: bool


class Supervised(NamedTuple):
    """What the agent says of one of its instances."""

    version: str
    state: str
    error: str
    exit_code: int | None


def downloaded_flag(name: ItemName) -> str:
    """The flag that a running update sets once it has an item."""
    return f"downloaded {name.name}\n{name.version}"


def item_states(store: Store, state: UpdateState) -> list[ItemState]:
    """The items of the desired status that was reached, of the one under way, and those that have failed a trial."""

    def as_it_is(item: ItemState) -> ItemState:
        if item.stage is Stage.DOWNLOADING and leases.has_flag(downloaded_flag(item.name)):
            return item._replace(stage=Stage.DOWNLOADED)
        if item.stage not in (Stage.TRIAL, Stage.INSTALLED):
            return item
        found = store.catalog.by_name(item.name)
        if found and found.id in damaged:
            problem = (
                f"it is damaged ({damaged[found.id]}); the mount daemon fetches it again, as does `ocistore apply`"
            )
            return item._replace(stage=Stage.ERROR, error=problem, error_code=BAD_CHECKSUM, is_damaged=True)
        if found and is_the_item(store.content, found.record, item.type, item.digest):
            return item._replace(stage=Stage.INSTALLING) if item.stage is Stage.TRIAL else item
        problem = "another image has been imported under its name" if found else "it is no longer installed"
        return item._replace(
            stage=Stage.ERROR, error=f"{problem}; apply the desired status again", error_code=NOT_FOUND
        )

    damaged = known_damage(store.catalog)
    with store.leases() as leases:
        items = *state.reached, *state.pending, *(failure.item for failure in state.failures)
        return list(map(as_it_is, {item.name: item for item in items}.values()))


def unit_status(
    store: Store,
    state: UpdateState,
    items: list[ItemState],
    running: Mapping[str, list[str]],
    supervised: Mapping[str, Supervised],
) -> Json:
    """Both tables go by the instances' ids. `running` has the versions of which a container runs."""
    instances = list(_instances(state, running, supervised))
    subjects = sorted({each.subject for each in state.instances})
    lists = (_in_protocol_7 if state.protocol >= 7 else _before_protocol_7)(store, state, items, instances, subjects)
    return {
        **({"messageType": "unitStatus", "isDeltaInfo": False} if state.protocol >= 6 else {}),
        **lists,
        "nodes": [node_status(store.settings.node, state.protocol, store.settings.agent.handlers)],
        **({} if any(item.error for item in items) else _error_info(state.error, FAILED)),
    }


def _before_protocol_7(
    store: Store, state: UpdateState, items: list[ItemState], instances: list[InstanceState], subjects: list[str]
) -> Json:
    """Protocol 6 renames some keys. They are given under both names."""
    is_6, configs = state.protocol == 6, _unit_config(store, state, "vendorVersion", "status", "error")

    def entry(item: ItemState) -> Json:
        kind = {"type": item.name.name} if item.type == "component" else {}
        return ({"version": item.name.version, **kind} if is_6 else {}) | _entry(state, item)

    def instance(each: InstanceState) -> Json:
        identity = {"serviceId": each.item, "subjectId": each.subject, "instance": each.number}
        newer = {"version": each.version, "status": each.state} if is_6 else {}
        place = {"nodeId": store.settings.node.id}
        return {**identity, **each.reported, "runState": each.state, **newer, **place, **each.error_info}

    return {
        "unitConfig": [each | ({"version": each["vendorVersion"]} if is_6 else {}) for each in configs],
        **{f"{kind}s": [entry(item) for item in items if item.type == kind] for kind in ITEM_TYPES},
        "instances": list(map(instance, instances)),
        "unitSubjects": subjects,
    }


def _in_protocol_7(
    store: Store, state: UpdateState, items: list[ItemState], instances: list[InstanceState], subjects: list[str]
) -> Json:
    node, types = {"codename": store.settings.node.id}, {item.name.name: item.type for item in items}

    def group(name: str, subject: str, version: str, members: list[InstanceState]) -> Json:
        place = {"node": node, "runtime": {"codename": _runtime(store, ItemName(name, version))}}
        return {
            "item": {"id": name, "type": types.get(name, "service")},
            "subject": {"id": subject},
            "version": version,
            "instances": [
                {**place, "instance": each.number, "state": each.state, **each.error_info}
                | ({COMPLETED: True} if each.has_completed else {})
                for each in members
            ],
        }

    return {
        "unitConfig": _unit_config(store, state, "version", "state", "failed"),
        "items": [
            {
                "item": {"id": item.name.name, "type": item.type},
                "version": item.name.version,
                "state": _IN_PROTOCOL_7.get(item.stage, item.stage.value),
            }
            | _error_of(state, item)
            for item in items
        ],
        "instances": [group(*key, members) for key, members in _by_version(instances).items()],
        "subjects": [{"codename": subject} for subject in subjects],
    }


def _runtime(store: Store, name: ItemName) -> str:
    """The one that an instance gets here; or if the node has none, the one that it asks for."""
    item, wanted = store.catalog.by_name(name), tuple[str, ...]()
    if item:
        with suppress(OcistoreError):  # The item's own entry says that it is damaged.
            wanted = store.content.item_config(item.record.image).runtimes
    runtime = choose_runtime(store.settings.node, wanted)
    return runtime.name if runtime else (*wanted, "runc")[0]


def _entry(state: UpdateState, item: ItemState) -> Json:
    entry = {"id": item.name.name, **item.reported, **({"digest": item.digest} if item.digest else {})}
    return entry | {"status": item.stage.value} | _error_of(state, item)


def _error_of(state: UpdateState, item: ItemState) -> Json:
    exit_code = next((each.exit_code for each in state.failures if each.item == item), 0)
    return _error_info(item.error, item.error_code, exit_code)


def _error_info(message: str | None, code: int, exit_code: int | None = 0) -> Json:
    return {"errorInfo": {"aosCode": code, "exitCode": exit_code or 0, "message": message}} if message else {}


def _instances(
    state: UpdateState, running: Mapping[str, list[str]], supervised: Mapping[str, Supervised]
) -> Iterator[InstanceState]:
    """One that the agent does not have is active while a container runs from its bundle."""
    newest = newest_of(state.reached)
    items = *state.former, *state.abandoned, *state.previous, *state.reached
    known = {item.name: item.reported for item in items}
    for entry in state.instances:
        name, item = entry.item, newest.get(entry.item)
        desired = item.name.version if item else ""
        for number in range((entry.for_type(item.type) if item and supervised else entry).number):
            versions = running.get(key := instance_id(name, entry.subject, number), [])
            version = desired if desired in versions or not versions else versions[0]
            found = supervised.get(key) or Supervised(version, "active" if versions else "inactive", "", None)
            reported = known.get(ItemName(name, found.version)) or (_restated(item, found.version) if item else {})
            error_info = _error_info(found.error, FAILED, found.exit_code)
            has_completed = (found.state, found.exit_code) == ("inactive", 0)
            yield InstanceState(
                name, entry.subject, number, found.state, found.version, reported, error_info, has_completed
            )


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
            | _error_info(installed.error, FAILED)
        )
    if state.unit_config_error:
        sent = Fields(state.unit_config if isinstance(state.unit_config, dict) else {}, "unitConfig")
        stated = sent.raw(sent.first("version", "vendorVersion")) or ""
        entries.append({version_key: stated, state_key: failed} | _error_info(state.unit_config_error, INVALID))
    return entries
