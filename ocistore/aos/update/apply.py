"""Bringing the store to a desired status: all of it or nothing, at the time that its schedules allow."""

import json
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from ocistore import errors
from ocistore.aos.protocol.desired import DesiredItem
from ocistore.aos.update.packages import Ready
from ocistore.aos.update.resolver import Supply
from ocistore.aos.update.state import TIMEOUT, Journal, Line, Request, drop_request, load_request, save_request
from ocistore.errors import OcistoreError, StateError, step, system_errors
from ocistore.node.unit_config import install_unit_config, load_unit_config
from ocistore.spec.fields import dump_json
from ocistore.spec.names import ItemName
from ocistore.spec.unit_config import UnitConfig
from ocistore.spec.versions import VersionKey, version_key
from ocistore.store.catalog import AWAITED, DUE
from ocistore.store.locks import named_lock
from ocistore.store.partials import delete_partials, downloaded
from ocistore.store.records import Record
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer

_RETRY, _LONGEST_SLEEP = 600, 3600
_CONFIG = "configuration"
"""Stands, among the item types, for the instances and the unit configuration."""


class Timeout(StateError):
    """An update's ttl has run out."""


_AOS_CODES = {
    errors.NoSpaceError: 3,
    errors.NotFoundError: 5,
    errors.FormatError: 6,
    Timeout: TIMEOUT,
    errors.StateError: 9,
    errors.IntegrityError: 10,
}


class Outcome(NamedTuple):
    install: list[ItemName]
    keep: list[ItemName]
    retire: list[ItemName]
    download: int
    """The bytes that were still to come when it began."""
    waiting: str | None
    postponed: list[ItemName]
    """Those to install or retire that wait."""


def apply(
    store: Store, make_request: Callable[[], Request], *, trigger: bool = False, dry_run: bool = False
) -> Outcome:
    """The request is made only in our turn, so that an update which has been superseded meanwhile is not revived."""
    with named_lock(store.layout, "update"), Supply(store, request := make_request()) as supply:
        update = _Update(store, request, supply, trigger=trigger)
        if not dry_run:
            update.carry_out()
        return update.outcome


class _Update:
    def __init__(self, store: Store, request: Request, supply: Supply, *, trigger: bool) -> None:
        self._store, self._catalog, self._request, self._supply = store, store.catalog, request, supply
        self._desired = desired = supply.desired
        self._journal = journal = Journal.load(store.catalog)
        earlier = load_request(store.catalog)
        if earlier is None or earlier.document != request.document:
            journal.began, journal.triggered, journal.pending = store.catalog.now(), False, []
        journal.triggered |= trigger
        self._missing = sorted(filter(supply.is_missing, desired.entries), key=_build_order)
        self._downloaded = {line.item for line in journal.pending if line.state == "downloaded"}
        self._lines = {entry.name: _line(entry, is_missing=entry in self._missing) for entry in desired.entries}

        for line in journal.reached:
            if line.type not in desired.lists and line.item in self._lines:
                raise StateError(
                    f"{line.item} is a desired {line.type}, and cannot also be a {self._lines[line.item].type}"
                )

        self._schedules = {**desired.schedules, _CONFIG: desired.schedules["service"]}
        self._changing = set(filter(self._changes, (*desired.lists, _CONFIG)))
        self._waits = self._find_waits()
        packages = supply.packages(self._missing)
        self._awaited = sorted({package.key for package in packages})
        self.outcome = Outcome(
            [entry.name for entry in self._missing],
            [entry.name for entry in desired.entries if entry not in self._missing],
            self._dropped(desired.lists),
            sum(max(0, package.size - downloaded(store.settings, package.key)) for package in set(packages)),
            self._waiting,
            self._postponed(self._waits),
        )

    def carry_out(self) -> None:
        self._begin()
        self._refuse_expired()
        for entry in self._missing:
            with self._blaming(entry):
                self._supply.inspect(entry)
        # What only waits has been verified before, and will be again when its time comes.
        ready = self._fetch(
            [entry for entry in self._missing if not (entry.type in self._waits and self._has_waited(entry))]
        )
        self._waits = self._find_waits()  # Downloading takes time, in which a slot may open or close.
        unready = {entry.type for entry in self._missing if entry.name not in ready}
        self._install([kind for kind in (*self._desired.lists, _CONFIG) if kind not in {*self._waits, *unready}], ready)

    @property
    def _waiting(self) -> str | None:
        return " and ".join(sorted({reason for reason, _ in self._waits.values()})) or None

    def _find_waits(self) -> dict[str, tuple[str, float]]:
        return {kind: wait for kind in self._changing if (wait := self._wait(kind))}

    def _postponed(self, kinds: Collection[str]) -> list[ItemName]:
        return [*(entry.name for entry in self._missing if entry.type in kinds), *self._dropped(kinds)]

    def _changes(self, kind: str) -> bool:
        if kind == _CONFIG:
            instances, config = self._desired.instances, self._desired.unit_config
            known = tuple(map(tuple, self._journal.instances))
            return instances not in (None, known) or config not in (None, self._journal.unit_config)
        reached = {line.item for line in self._journal.reached if line.type == kind}
        return reached != {entry.name for entry in self._desired.lists[kind]} or any(
            entry.type == kind for entry in self._missing
        )

    def _wait(self, kind: str) -> tuple[str, float] | None:
        """What it waits for, and how long until it is worth looking again."""
        schedule, now = self._schedules[kind], datetime.now()
        if schedule.type == "trigger" and not self._journal.triggered:
            return "`ocistore apply --trigger`", _LONGEST_SLEEP
        opens = schedule.opens_at(now)
        return (f"the time slot of {opens:%A %H:%M}", opens.timestamp() - now.timestamp()) if opens > now else None

    def _has_waited(self, entry: DesiredItem) -> bool:
        package = entry.package
        return entry.name in self._downloaded and not (
            package and downloaded(self._store.settings, package.key) < package.size
        )

    def _dropped(self, kinds: Collection[str]) -> list[ItemName]:
        return [line.item for line in self._journal.reached if line.type in kinds and line.item not in self._lines]

    def _begin(self) -> None:
        """From here on, the listed items that are installed cannot be evicted, and the daemon would take over."""
        superseded = set(json.loads(self._catalog.note(AWAITED)) or ()).difference(self._awaited)
        self._journal.protocol = self._desired.protocol if self._desired.lists else self._journal.protocol
        if self._changing:
            self._journal.pending, self._journal.waiting = list(self._lines.values()), None

            def change() -> None:
                save_request(self._catalog, self._request, self._awaited)
                self._save(_RETRY)

            self._catalog.database.write(change)
        delete_partials(self._store.settings, superseded)

    def _refuse_expired(self) -> None:
        age = self._catalog.now() - self._journal.began
        if any(age > self._schedules[kind].ttl for kind in self._changing):
            try:
                reached = {line.item for line in self._journal.reached}
                with self._blaming(*(entry for entry in self._desired.entries if entry.name not in reached)):
                    raise Timeout("update timeout: its ttl has run out; apply it again to start afresh")
            finally:
                self._catalog.database.write(lambda: drop_request(self._catalog))
                delete_partials(self._store.settings, self._awaited)

    def _fetch(self, entries: list[DesiredItem]) -> dict[ItemName, Ready]:
        self._mark(self._missing, "downloaded")
        self._mark(entries, "downloading")
        with self._blaming(*entries):
            self._supply.order(entries)
        ready = {}
        for entry in entries:
            with self._blaming(entry):
                ready[entry.name] = self._supply.fetch(entry)
            self._mark([entry], "downloaded")
        return ready

    def _install(self, kinds: list[str], ready: dict[ItemName, Ready]) -> None:
        entries = [entry for entry in self._missing if entry.type in kinds]

        def build(writer: Writer) -> dict[ItemName, Record]:
            records: dict[ItemName, Record] = {}
            for entry in entries:
                with step(str(entry.name)):
                    records[entry.name] = ready[entry.name].build(writer, records)
            return records

        def record() -> None:
            self._record(kinds)

        self._mark(entries, "installing")
        with (
            self._blaming(*entries, named=False),
            self._store.using(*(base for each in ready.values() for base in each.bases)),
        ):
            if entries:
                self._store.install(build, also=record)
            else:
                self._catalog.database.write(record)
        if self._changing.issubset(kinds):
            self._supply.downloads.discard()
            delete_partials(self._store.settings, self._awaited)
        else:
            self._supply.downloads.discard(entry.package.key for entry in entries if entry.package)
        self._store.tidy()

    def _record(self, kinds: list[str]) -> None:
        """Part of the catalog's transaction, which may be run twice. So it changes a copy of the journal."""
        lines, is_done = self._lines.values(), self._changing.issubset(kinds)
        journal = replace(
            self._journal,
            reached=[line for line in self._journal.reached if line.type not in kinds]
            + [replace(line, state="installed") for line in lines if line.type in kinds],
            pending=[] if is_done else [line for line in lines if line.type not in kinds],
            waiting=self._waiting,
        )
        if _CONFIG in kinds:
            if self._desired.instances is not None:
                journal.instances = list(self._desired.instances)
            if self._desired.unit_config is not None:
                journal.unit_config, journal.unit_config_error = self._desired.unit_config, self._set_unit_config()
        self._catalog.retire([item.id for name in self._dropped(kinds) if (item := self._catalog.by_name(name))])
        journal.save(self._catalog)
        if is_done:
            drop_request(self._catalog)
        else:
            left = min(self._schedules[kind].ttl for kind in self._changing) - (self._catalog.now() - journal.began)
            sleep = min((wait[1] for wait in self._waits.values()), default=0)
            self._catalog.write_note(DUE, time.time() + min(sleep, left + 1, _LONGEST_SLEEP))
        self.outcome = self.outcome._replace(
            waiting=journal.waiting, postponed=self._postponed(self._changing.difference(kinds))
        )

    def _set_unit_config(self) -> str | None:
        """Returns why it could not be installed. That stops no item."""
        data, installed = dump_json(self._desired.unit_config), load_unit_config(self._store).config
        try:
            if installed is None or UnitConfig.parse(data, "unitConfig").version != installed.version:
                install_unit_config(self._store, data, "unitConfig")
        except OcistoreError as error:
            self._store.progress.note(f"the unit configuration is recorded, but not installed: {error}")
            return str(error)
        return None

    def _mark(self, entries: list[DesiredItem], state: str) -> None:
        for entry in entries:
            self._lines[entry.name].state = state
        if entries:
            self._journal.save(self._catalog)

    def _save(self, retry: float | None) -> None:
        self._journal.save(self._catalog)
        self._catalog.write_note(DUE, retry and time.time() + retry)

    @contextmanager
    def _blaming(self, *entries: DesiredItem, named: bool = True) -> Iterator[None]:
        """Put a failure into the unit status. One that another try cannot mend is not tried again by the daemon."""
        try:
            with system_errors():
                yield
        except OcistoreError as error:
            culprits = [entry for entry in entries if str(error).startswith(f"{entry.name}: ")] or entries
            for entry in self._missing:
                if self._lines[entry.name].state in ("downloading", "installing"):
                    self._lines[entry.name].state = "pending"
            for line in (self._lines[entry.name] for entry in culprits):
                line.state, line.error = "error", str(error)
                line.error_code = next((code for kind, code in _AOS_CODES.items() if isinstance(error, kind)), 1)
            is_final = isinstance(error, errors.IntegrityError | errors.FormatError)
            self._catalog.database.write(lambda: self._save(_RETRY if self._changing and not is_final else None))
            if named and len(entries) == 1:
                error.args = (f"{entries[0].name}: {error}",)
            raise


def _build_order(entry: DesiredItem) -> tuple[bool, VersionKey]:
    """Services are built on shared layers, and increments on lower versions."""
    return entry.type != "layer", version_key(entry.name.version)


def _line(entry: DesiredItem, *, is_missing: bool) -> Line:
    return Line(entry.type, *entry.name, entry.digest, dict(entry.reported), "pending" if is_missing else "installed")
