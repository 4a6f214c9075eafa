"""Writing an update's state to the catalog, with the holds that follow from it."""

from ocistore.aos.update.codec import NO_REQUEST, VERDICTS, Notes, due_in, load_state, state_notes
from ocistore.aos.update.state import UpdateState, UpdateTimeoutError
from ocistore.errors import OcistoreError
from ocistore.store.catalog import AWAITED
from ocistore.store.partials import delete_partials
from ocistore.store.records import Changes
from ocistore.store.store import Store

RETRY = 600
"""The seconds after which the daemon takes up an update that has failed or was interrupted."""


class Recorder:
    """The writer of the update state, for one turn. It remembers the state and the items that the turn began with."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.initial = load_state(store.catalog)
        self.installed = {item.name: item for item in store.catalog.items()}
        self._ever_held = self.initial.held

    def changes(self, state: UpdateState, notes: Notes) -> Changes:
        """What puts `state` in force: its items are held, and those that it has dropped are retired.

        Holding a retired item revives it. If it is dropped again before it was in force, it is retired again.
        """
        held, earlier = state.held, set(self.initial.revived)
        retired = {name: item.id for name, item in self.installed.items() if item.retired or item.id in earlier}
        were_in_force = (item.name for item in (*self.initial.reached, *self.initial.previous))
        state = state._replace(revived=tuple(item_id for name, item_id in retired.items() if name in held))
        once = {item.name: item for item in (*self.initial.former, *self.initial.previous, *self.initial.reached)}
        in_force = {item.name for item in (*state.reached, *state.previous)}
        former = (item for name, item in once.items() if name in self.installed and name not in in_force)
        state = state._replace(former=tuple(item for item in former if item.type == "service"))
        self._ever_held |= held
        dropped = {*were_in_force, *self._ever_held.intersection(retired)} - held
        expected = {VERDICTS: self.initial.verdicts or None}
        return Changes(desired=held, retire=dropped, notes={**state_notes(state), **notes}, expected=expected)

    def save(self, state: UpdateState, notes: Notes) -> None:
        self._store.catalog.commit({}, self.changes(state, notes))

    def save_failure(self, state: UpdateState, *, retry: bool) -> None:
        """The failure itself is what the caller must hear of, even if it cannot be recorded."""
        try:
            self.save(state, due_in(RETRY if retry else None))
        except OcistoreError as error:
            self._store.progress.note(f"the unit status will not show this failure: {error}")

    def time_out(self, state: UpdateState) -> UpdateTimeoutError:
        """End the update under way for good, and delete its downloads. Returns the error to raise."""
        cause = f" (its last try failed: {self.initial.error})" if self.initial.error else ""
        error = UpdateTimeoutError(f"update timeout: its ttl has run out{cause}; apply it again to start afresh")
        downloads = self._store.catalog.note(AWAITED) or ()
        self.save(state.timed_out(error), NO_REQUEST)
        delete_partials(self._store.settings, downloads)
        return error
