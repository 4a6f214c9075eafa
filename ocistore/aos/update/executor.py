"""Carrying out a plan: fetch and verify, then install with one commit. Up to that commit it can be cancelled."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import NamedTuple

from ocistore.aos.protocol.desired import DesiredItem
from ocistore.aos.update.codec import NO_REQUEST, due_in, load_request, request_notes
from ocistore.aos.update.holdback import hold_back
from ocistore.aos.update.in_force import in_force_notes, latest_notes
from ocistore.aos.update.inventory import take_inventory
from ocistore.aos.update.message import Message
from ocistore.aos.update.plan import CONFIGURATION, Plan, begun, committed, make_plan
from ocistore.aos.update.recorder import RETRY, Recorder
from ocistore.aos.update.resolver import Resolver
from ocistore.aos.update.state import Stage
from ocistore.aos.update.status import downloaded_flag
from ocistore.aos.update.trial import confirmed
from ocistore.aos.update.verdicts import is_supervised
from ocistore.cancellation import Cancellation
from ocistore.errors import FormatError, IntegrityError, OcistoreError, about, is_about, system_errors
from ocistore.node.unit_config import stage_unit_config, write_staged_unit_config
from ocistore.spec.fields import dump_json
from ocistore.spec.names import ItemName
from ocistore.store.catalog import AWAITED
from ocistore.store.partials import delete_partials
from ocistore.store.store import Store
from ocistore.transfer.ingest.install import PendingItem, install, tidy


class Outcome(NamedTuple):
    """What an update has changed, or would."""

    install: list[ItemName]
    keep: list[ItemName]
    retire: list[ItemName]
    download: int
    """The bytes that were still to come when it began."""
    waiting: str | None
    postponed: list[ItemName]
    """Those to install or to retire that wait."""
    refused: tuple[ItemName, ...] = ()
    """Those that are not tried again, since they have been rolled back."""


class Executor:
    """One try at reaching a desired status. Making it only reads the store."""

    def __init__(self, store: Store, message: Message, *, trigger: bool, retry: bool = False) -> None:
        self._store, self._recorder = store, Recorder(store)
        state, earlier = self._recorder.initial, load_request(store.catalog)
        self._held = held = hold_back(state._replace(failures=()) if retry else state, message.desired, message.trust)
        self._message = message._replace(desired=held.desired)
        inventory = take_inventory(store, self._message, self._recorder.installed)
        self._inventory = inventory._replace(present=inventory.present | held.kept)
        others = (each for each in state.failures if retry and each.item.type not in message.desired.lists)
        state = state._replace(failures=(*held.failures, *others))
        if earlier is None or earlier.document != message.request.document:
            state = state._replace(began=store.catalog.now(), triggered=False, pending=())
        self._planned_from = self._state = state._replace(triggered=state.triggered or trigger)

    def plan(self) -> Plan:
        """For this moment: a time slot may open or close while we download."""
        message = self._message
        return make_plan(self._planned_from, message.desired, message.blobs.values(), self._inventory, datetime.now())

    def outcome(self, plan: Plan, postponed_parts: Collection[str]) -> Outcome:
        missing = dict.fromkeys(item.name for item in plan.missing)
        keep = [item.name for item in plan.desired.items if item.name not in missing]
        retire, postponed = [item.name for item in plan.dropped], plan.items_of(postponed_parts)
        return Outcome(list(missing), keep, retire, plan.download_size, plan.waiting, postponed, self._held.refused)

    def run(self, cancellation: Cancellation) -> Outcome:
        plan = self.plan()
        cancellation.check()
        self._begin(plan)
        if self._store.catalog.now() > plan.deadline:
            raise self._recorder.time_out(self._state)
        with Resolver(self._store, self._message, plan, self._recorder.installed, cancellation) as resolver:
            with self._recording_failure(plan):
                for item in plan.missing:
                    with about(item.name):
                        resolver.check(item)
                pending = self._fetch(resolver, plan.fetch)
                while True:
                    plan = self.plan()
                    parts = plan.ready_parts(pending)
                    try:
                        self._commit(plan, parts, pending, cancellation)
                        break
                    except OcistoreError as error:
                        if not (whole := resolver.give_up_deltas(error)):
                            raise
                    pending |= self._fetch(resolver, whole)
            resolver.discard_downloads(None if plan.changing <= parts else parts)
        write_staged_unit_config(self._store)
        return self.outcome(plan, plan.changing - parts)

    def _begin(self, plan: Plan) -> None:
        """From here on the listed items that are installed cannot be evicted, and the daemon would take over."""
        superseded = set(self._store.catalog.note(AWAITED) or ()).difference(plan.downloads)
        self._state = begun(self._state, plan)
        if plan.changing:
            notes = request_notes(self._message.request, plan.downloads, plan.deadline)
            self._recorder.save(self._state, {**notes, **due_in(RETRY)})
        else:  # So that applying the same desired status again writes nothing.
            self._state = self._state._replace(began=self._recorder.initial.began)
        delete_partials(self._store.settings, superseded)

    def _fetch(self, resolver: Resolver, items: Sequence[DesiredItem]) -> dict[ItemName, PendingItem]:
        """Download and verify the items.

        Each item that has come is shown by a flag, since saving the state for each would take quadratic time.
        """
        self._state = self._state.moved(self._state.at(Stage.INSTALLING), Stage.DOWNLOADED)
        self._move([item.name for item in items], Stage.DOWNLOADING)
        pending: dict[ItemName, PendingItem] = {}
        try:
            with self._store.leases() as flags:
                for name, item in resolver.fetch(items):
                    pending[name] = item
                    flags.set_flag(downloaded_flag(name), True)
        finally:
            self._state = self._state.moved(pending, Stage.DOWNLOADED)
        return pending

    def _commit(
        self, plan: Plan, parts: set[str], pending: Mapping[ItemName, PendingItem], cancellation: Cancellation
    ) -> None:
        """Install the parts that are ready, and retire what they replace, in one transaction of the catalog."""
        items = [pending[item.name] for item in plan.missing if item.type in parts]
        self._move([item.name for item in items], Stage.INSTALLING)
        notes, unit_config_error = self._unit_config(plan, parts)
        state, catalog = committed(self._state, plan, parts, unit_config_error), self._store.catalog
        state = state if is_supervised(catalog) else confirmed(state)  # With no agent, nothing would start the items.
        notes |= in_force_notes(catalog, self._message.request, parts - {CONFIGURATION}, self._held.kept, state)
        notes |= latest_notes(catalog, self._message.request, plan.desired.lists, state)
        if plan.changing <= parts:
            notes |= NO_REQUEST
        else:
            notes |= due_in(min((wait.seconds for wait in plan.waits.values()), default=0))
        changes = self._recorder.changes(state, notes)._replace(origins=self._inventory.adopted)
        if items:
            install(self._store, items, changes, cancellation)
        else:
            cancellation.check()
            self._store.catalog.commit({}, changes)
            tidy(self._store)

    def _unit_config(self, plan: Plan, parts: set[str]) -> tuple[dict[str, object], str | None]:
        """The note that installs it, or why it cannot be installed. That stops no item."""
        if CONFIGURATION not in parts or plan.desired.unit_config is None:
            return {}, None
        try:
            return stage_unit_config(self._store, dump_json(plan.desired.unit_config), "unitConfig"), None
        except OcistoreError as error:
            self._store.progress.note(f"the unit configuration is recorded, but not installed: {error}")
            return {}, str(error)

    def _move(self, names: list[ItemName], stage: Stage) -> None:
        self._state = self._state.moved(names, stage)
        if names:
            self._recorder.save(self._state, {})

    @contextmanager
    def _recording_failure(self, plan: Plan) -> Iterator[None]:
        """Put a failure into the unit status. One that another try cannot mend is not tried again by the daemon."""
        try:
            with system_errors():
                yield
        except OcistoreError as error:
            if plan.changing:
                named = [item.name for item in plan.missing if is_about(error, item.name)]
                state = self._state.failed(error, named or self._state.at(Stage.DOWNLOADING, Stage.INSTALLING))
                self._recorder.save_failure(state, retry=not isinstance(error, IntegrityError | FormatError))
            raise
