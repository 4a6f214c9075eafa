"""The unit status, with what the agent knows of the instances."""

from ocistore.agent.reports import observed_instances
from ocistore.aos.update import status
from ocistore.aos.update.node_status import Json
from ocistore.aos.update.state import ItemState, UpdateState
from ocistore.store.store import Store
from ocistore.teardown.running import running_versions


def status_document(store: Store, state: UpdateState, items: list[ItemState]) -> Json:
    supervised = {
        files.id: status.Supervised(report.version, report.state, report.error, report.exit_code)
        for files, report, _ in observed_instances(store)
    }
    return status.unit_status(store, state, items, running_versions(store), supervised)
