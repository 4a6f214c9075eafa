"""Keeping content that has failed its trial from being tried again, for as long as desired statuses name it."""

from typing import NamedTuple

from ocistore.aos.protocol.desired import Desired, DesiredItem
from ocistore.aos.update.inventory import origins_of
from ocistore.aos.update.state import Failure, UpdateState
from ocistore.crypto.trust import Trust
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName


class Holdback(NamedTuple):
    """A desired status as the unit takes it, in view of what has failed there."""

    desired: Desired
    failures: tuple[Failure, ...]
    """Those that still stand."""
    refused: tuple[ItemName, ...] = ()
    """The items that it names and does not get."""
    kept: frozenset[ItemName] = frozenset()
    """The items in force that stand in their place."""


def hold_back(state: UpdateState, desired: Desired, trust: Trust) -> Holdback:
    """The status that was rolled back changes nothing. Of another, all is taken but the items that were to blame."""
    named, in_force = {item.name: item for item in desired.items}, {item.name for item in state.reached}
    standing = [
        each
        for each in state.failures
        if each.item.name in in_force  # Until another has taken its place.
        or each.item.type not in desired.lists
        or _is_content_of(each, named.get(each.item.name), trust)
    ]
    refused = [each for each in standing if each.item.name in named and each.item.name not in in_force]
    if (
        any(each.is_culprit for each in refused)
        and len(standing) == len(state.failures)
        and _is_abandoned(state, desired)
    ):
        return Holdback(desired._replace(lists={}, instances=None), tuple(standing), _names(refused))

    failures = tuple(each for each in standing if each.is_culprit or each not in refused)
    culprits = [each for each in refused if each.is_culprit]
    names = {each.item.name.name for each in culprits}
    has_service = any(each.item.type == "service" for each in culprits)
    kept = [
        DesiredItem(item.type, item.name, None, Digest(item.digest) if item.digest else None, False, item.reported)
        for item in state.reached
        if item.name not in named and (item.name.name in names or (has_service and item.type == "layer"))
    ]
    items = [item for item in (*desired.items, *kept) if item.name not in _names(culprits)]
    lists = {kind: tuple(item for item in items if item.type == kind) for kind in desired.lists}
    return Holdback(desired._replace(lists=lists), failures, _names(culprits), frozenset(item.name for item in kept))


def _is_content_of(failure: Failure, item: DesiredItem | None, trust: Trust) -> bool:
    if item is None or item.digest != failure.item.digest:
        return False
    return item.package is None or not set(origins_of(item.package, trust)).isdisjoint(failure.origins)


def _is_abandoned(state: UpdateState, desired: Desired) -> bool:
    names = {item.name for item in state.abandoned if item.type in desired.lists}
    return names == {item.name for item in desired.items} and desired.instances in (None, state.abandoned_instances)


def _names(failures: list[Failure]) -> tuple[ItemName, ...]:
    return tuple(each.item.name for each in failures)
