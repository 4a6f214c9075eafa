"""The trial of an update: its items are in force, and the previous ones are held until the new prove healthy.

Each step is a pure function from one state to the next. `verdicts.py` commits those that the agent takes.
"""

from collections.abc import Collection, Mapping

from ocistore.aos.update.state import Failure, ItemState, Stage, UpdateState, failure_of
from ocistore.spec.names import ItemName


def on_trial(state: UpdateState, types: Collection[str]) -> UpdateState:
    """The state with the pending items of these types in force. Those that are new to the unit are on trial."""
    present, listed = set(state.at(Stage.INSTALLED)), {item.name for item in state.pending}
    known = {item.name: item.stage for item in (*state.previous, *state.reached) if item.name in present}
    arrived = [item._replace(stage=known.get(item.name, Stage.TRIAL)) for item in state.pending if item.type in types]
    replaced = [item for item in state.reached if item.type in types and item.name not in listed]
    state = _with_way_back(state, replaced)
    renewed = {item.name: item for item in arrived if item.name not in present}  # Their old content is gone.
    return _settled(
        state._replace(
            reached=(*(item for item in state.reached if item.type not in types), *arrived),
            pending=tuple(item for item in state.pending if item.type not in types),
            previous=tuple(renewed.get(item.name, item) for item in state.previous),
            failures=_without(state, {*renewed, *(item.name for item in replaced)}),
        )
    )


def tried_again(state: UpdateState, names: Collection[ItemName]) -> UpdateState:
    """The state with these items, which are in force, on trial once more."""
    state = _with_way_back(state, ())
    return _settled(state._replace(reached=_staged(state.reached, names, Stage.TRIAL), failures=_without(state, names)))


def confirmed(state: UpdateState) -> UpdateState:
    """The state with the trial over. The previous items are no longer held, and so are retired."""
    return _settled(state._replace(reached=tuple(item._replace(stage=Stage.INSTALLED) for item in state.reached)))


def has_way_back(state: UpdateState, name: ItemName) -> bool:
    """Whether an item on trial has taken the place of another version."""
    previous = {item.name for item in state.previous}
    return name not in previous and any(each.name == name.name for each in previous)


def left_failed(state: UpdateState, failure: Failure) -> UpdateState:
    """The state in which an item with no way back has failed. It stays in force, and the others' trial goes on."""
    names = [failure.item.name]
    reached = _staged(state.reached, names, Stage.INSTALLED)
    return _settled(state._replace(reached=reached, failures=(*_without(state, names), failure)))


def recovered(state: UpdateState, names: Collection[ItemName]) -> UpdateState:
    """The state in which items that were left failed have become healthy after all."""
    return state._replace(failures=_without(state, names))


def rolled_back(state: UpdateState, culprit: Failure, origins: Mapping[ItemName, tuple[str, ...]]) -> UpdateState:
    """The state with the previous items and instances in force again."""
    previous, why = {item.name for item in state.previous}, f"it was taken back with {culprit.item.label}, which failed"
    others = [
        failure_of(item, why)._replace(is_culprit=False)
        for item in state.reached
        if item.name not in (*previous, culprit.item.name)
    ]
    failures = {each.item.name: each for each in (*others, *state.failures, culprit)}
    return _settled(
        state._replace(
            reached=state.previous,
            instances=state.previous_instances,
            failures=tuple(each._replace(origins=origins.get(name, each.origins)) for name, each in failures.items()),
            abandoned=state.reached,
            abandoned_instances=state.instances,
            boots=(),
        )
    )


def _with_way_back(state: UpdateState, replaced: Collection[ItemState]) -> UpdateState:
    """A trial that is under way keeps its way back. Only an item that has none gains the version that it replaces."""
    if not state.is_on_trial:
        failed = [each.item.name for each in state.failures]
        return state._replace(previous=_staged(state.reached, failed, Stage.TRIAL), previous_instances=state.instances)
    names = {item.name.name for item in replaced} - {item.name.name for item in state.previous}
    return state._replace(
        previous=(*state.previous, *(item for item in replaced if item.name.name in names)),
        previous_instances=(*state.previous_instances, *(each for each in state.instances if each.item in names)),
    )


def _settled(state: UpdateState) -> UpdateState:
    return state if state.is_on_trial else state._replace(previous=(), previous_instances=(), boots=())


def _staged(items: tuple[ItemState, ...], names: Collection[ItemName], stage: Stage) -> tuple[ItemState, ...]:
    return tuple(item._replace(stage=stage) if item.name in names else item for item in items)


def _without(state: UpdateState, names: Collection[ItemName]) -> tuple[Failure, ...]:
    return tuple(each for each in state.failures if each.item.name not in names)
