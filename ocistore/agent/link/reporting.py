"""What the unit tells its cloud unasked: its status, its alerts, and what it uses."""

import os
import time
from collections.abc import Iterable, Mapping

from ocistore.agent.alerts import AlertEntry
from ocistore.agent.link.updates import Refusal
from ocistore.agent.overrides import is_paused
from ocistore.agent.runner import Runner
from ocistore.agent.status import status_document
from ocistore.agent.usage import NODE, Usage
from ocistore.aos.link.envelope import InstanceFilter, Json, time_text
from ocistore.aos.protocol.own_keys import OWN_STATUS
from ocistore.aos.update.codec import SEQUENCE, load_state
from ocistore.aos.update.state import FAILED, NOT_FOUND, Stage
from ocistore.aos.update.status import item_states
from ocistore.spec.names import ItemName
from ocistore.spec.node import NodeSettings
from ocistore.store.clock import is_believable
from ocistore.store.store import Store


def status_message(store: Store, refusal: Refusal, held_sequence: int, suspects: Iterable[ItemName]) -> Json:
    """The `unitStatus` message.

    A download that is being tried again is still downloading: a bad link must not fail a campaign. Nor must
    damage, so the `suspects`, whose instances may have failed of that, are reported with the damaged items.
    """
    state = load_state(store.catalog)._replace(protocol=7)
    retried = {
        item.name for item in state.pending if item.stage is Stage.ERROR and item.error_code in (FAILED, NOT_FOUND)
    }
    items = [
        item._replace(stage=Stage.DOWNLOADING) if item.name in retried else item for item in item_states(store, state)
    ]
    status = status_document(store, state, items)
    if is_paused(store.catalog) and isinstance(nodes := status["nodes"], list):
        status["nodes"] = [node | {"state": "paused"} for node in nodes]
    own = {
        "sequence": (store.catalog.note(SEQUENCE) or {}).get("sequence", 0),
        "heldSequence": held_sequence,
        "refusedSequence": refusal.sequence,
        "refusal": refusal.reason,
        "takenBack": [each.item.name.name for each in state.failures if not each.is_culprit],
        "damaged": sorted({each.name for each in (*suspects, *(item.name for item in items if item.is_damaged))}),
        "hasWrongClock": not is_believable(time.time()),
    }
    return status | {"subjects": [{"codename": each} for each in store.settings.agent.subjects], OWN_STATUS: own}


def alerts_message(entries: list[AlertEntry], node: NodeSettings, runners: Mapping[str, Runner]) -> Json:
    versions = {each.assignment.item.name: each.assignment.item.version for each in runners.values() if each.assignment}

    def item_of(entry: AlertEntry) -> Json:
        fields: Json = {
            "timestamp": time_text(entry.time),
            "tag": entry.tag,
            "node": {"codename": node.id},
            "message": entry.message,
        }
        if entry.item:
            fields |= InstanceFilter(entry.item, entry.subject, entry.number).to_json() | {
                "version": versions.get(entry.item, "")
            }
        if entry.parameter:
            fields |= {"parameter": entry.parameter, "value": entry.value or 0}
        return fields | ({"coreComponent": "aos-servicemanager"} if entry.tag == "coreAlert" else {})

    return {"messageType": "alerts", "items": list(map(item_of, entries))}


def monitoring_message(usages: Mapping[str, Usage], node: NodeSettings, runners: Mapping[str, Runner]) -> Json:
    now, where = time_text(time.time()), {"node": {"codename": node.id}}

    def samples(usage: Usage) -> list[Json]:
        """CPU is in DMIPS, and traffic in bytes since the start."""
        figures = {"ram": usage.ram or 0, "cpu": round((usage.cpu or 0) / (os.cpu_count() or 1) * node.max_dmips)}
        partitions = [{"name": name, "usedSize": used} for name, (used, _) in usage.partitions.items()]
        return [{"timestamp": now, **figures, **usage.traffic._asdict(), "partitions": partitions}]

    reports = ((each.report, usages[key]) for key, each in runners.items() if key in usages)
    instances = [
        {
            **InstanceFilter(report.item, report.subject, report.number).to_json(),
            **where,
            "itemStates": [{"timestamp": now, "state": report.state}],
            "items": samples(usage),
        }
        for report, usage in reports
        if report
    ]
    return {
        "messageType": "monitoringData",
        "nodes": [{**where, "items": samples(usages[NODE])}],
        "instances": instances,
    }
