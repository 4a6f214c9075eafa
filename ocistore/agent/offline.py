"""The clock for `offlineTTL`."""

from contextlib import suppress

from ocistore.agent.files import agent_directory, load_record, save_record
from ocistore.linux.processes import uptime
from ocistore.store.store import Store


class OfflineClock:
    """How long the unit has not reached its server. It outlasts the agent, and starts afresh at a boot."""

    def __init__(self, store: Store) -> None:
        self._record = f"{agent_directory(store)}/link.json"
        self._from: float | None = (load_record(self._record, ("offline_from",)) or {}).get("offline_from")

    def seconds(self) -> float:
        return 0 if self._from is None else uptime() - self._from

    def note(self, *, is_online: bool, ago: float = 0) -> None:
        """`ago` is for a loss that has only now been noticed."""
        if is_online != (self._from is None):
            self._from = None if is_online else uptime() - ago
            with suppress(OSError):
                save_record(self._record, {"offline_from": self._from})
