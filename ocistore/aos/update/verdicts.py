"""Committing what the agent decides about a trial. It waits for no update under way, which plans again instead."""

from collections.abc import Callable

from ocistore.aos.update import trial
from ocistore.aos.update.codec import Notes
from ocistore.aos.update.in_force import after_rollback
from ocistore.aos.update.recorder import Recorder
from ocistore.aos.update.state import Failure, UpdateState
from ocistore.store.catalog import Catalog
from ocistore.store.records import Changes
from ocistore.store.store import Store

_SUPERVISED = "supervised"


def is_supervised(catalog: Catalog) -> bool:
    """Whether an agent looks after the store, even if it is not running at this moment. Only then is there a trial."""
    return bool(catalog.note(_SUPERVISED))


def set_supervised(store: Store, is_set: bool) -> None:
    if is_supervised(store.catalog) != is_set:
        store.catalog.commit({}, Changes(notes={_SUPERVISED: is_set or None}))


def decide(store: Store, judged: UpdateState, step: Callable[[UpdateState], UpdateState]) -> bool:
    """Take a step of `trial.py`, unless others have replaced the items that were judged. Returns whether it did."""
    return _commit(store, judged, lambda recorder: (step(recorder.initial), {}))


def leave_failed(store: Store, judged: UpdateState, failure: Failure) -> bool:
    item = store.catalog.by_name(failure.item.name)
    known = failure._replace(origins=(item and item.record.origins) or ())
    return decide(store, judged, lambda state: trial.left_failed(state, known))


def roll_back(store: Store, judged: UpdateState, culprit: Failure) -> bool:
    def step(recorder: Recorder) -> tuple[UpdateState, Notes]:
        origins = {name: item.record.origins or () for name, item in recorder.installed.items()}
        return trial.rolled_back(recorder.initial, culprit, origins), after_rollback(store.catalog)

    return _commit(store, judged, step)


def _commit(store: Store, judged: UpdateState, step: Callable[[Recorder], tuple[UpdateState, Notes]]) -> bool:
    def change() -> bool:
        recorder = Recorder(store)
        if (recorder.initial.reached, recorder.initial.instances) != (judged.reached, judged.instances):
            return False
        state, notes = step(recorder)
        recorder.save(state._replace(verdicts=state.verdicts + 1), notes)
        return True

    return store.catalog.atomically(change)
