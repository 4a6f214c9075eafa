"""The agent's alerts. The last few hundred are kept in `runtimeDir`, so that none wears the flash."""

import logging
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from ocistore.agent.files import agent_directory, load_record, save_record
from ocistore.agent.reports import Report
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_KEPT = 256


class AlertEntry(NamedTuple):
    """An event, or a span of time in which a value has been too high."""

    time: float
    tag: str
    """AosCore's, such as `systemQuotaAlert`."""
    message: str
    item: str | None = None
    subject: str | None = None
    number: int | None = None
    parameter: str | None = None
    value: float | None = None
    """Both are of an alert rule's alert, which `stands` until it `fell`."""
    fell: float | None = None

    @property
    def stands(self) -> bool:
        return self.parameter is not None and self.fell is None

    @property
    def key(self) -> tuple[object, ...]:
        return self.item, self.subject, self.number, self.parameter


def load_alerts(store: Store) -> list[AlertEntry]:
    """The oldest first."""
    fields = load_record(_path(store), ("alerts",)) or {"alerts": ()}
    return [AlertEntry(*row[: len(AlertEntry._fields)]) for row in fields["alerts"]]


class AlertLog:
    """The writer of the alerts."""

    def __init__(self, store: Store) -> None:
        self._path, self._entries = _path(store), load_alerts(store)
        self.unsent: deque[AlertEntry] = deque(maxlen=_KEPT)
        """Those that no cloud has acknowledged yet."""

    @property
    def standing(self) -> list[AlertEntry]:
        return [entry for entry in self._entries if entry.stands]

    def tell(self, tag: str, message: str, item: str | None = None) -> None:
        log.warning("%s", message)
        self.add(AlertEntry(time.time(), tag, message, item))

    def tell_of(self, report: Report, tag: str) -> None:
        """The runner has logged it already."""
        message = f"{report.label} has failed: {report.error}"
        self.add(AlertEntry(time.time(), tag, message, report.item, report.subject, report.number))

    def add(self, entry: AlertEntry) -> None:
        """It takes the place of one that says the same. Those that stand are never dropped."""
        self.unsent.append(entry)
        entries = [*(each for each in self._entries if each[1:] != entry[1:]), entry]
        self._entries = [each for at, each in enumerate(entries) if each.stands or at >= len(entries) - _KEPT]
        self._save()

    def let_fall(self, key: tuple[object, ...]) -> None:
        self._entries = [
            each._replace(fell=time.time()) if each.stands and each.key == key else each for each in self._entries
        ]
        self._save()

    def _save(self) -> None:
        with suppress(OSError):
            save_record(self._path, {"alerts": self._entries})


def _path(store: Store) -> str:
    return f"{agent_directory(store)}/alerts.json"
