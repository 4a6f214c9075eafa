"""Planning an update. Everything here is a pure function of the unit's state, the desired status and the time."""

import math
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import NamedTuple

from ocistore.aos.protocol.desired import DeltaOffer, Desired, DesiredItem, Package
from ocistore.aos.protocol.schedule import Schedule
from ocistore.aos.update.inventory import Inventory
from ocistore.aos.update.state import NO_SPACE, ItemState, Stage, UpdateState
from ocistore.aos.update.trial import on_trial
from ocistore.errors import StateError
from ocistore.spec.names import ItemName
from ocistore.spec.versions import VersionKey, version_key

CONFIGURATION = "configuration"
"""The part of an update that is no type of item: the instances and the unit configuration."""


class Wait(NamedTuple):
    """What a part of an update waits for, and the seconds until it is worth looking again."""

    reason: str
    seconds: float


class Plan(NamedTuple):
    """What it takes to reach a desired status. Its *parts* are the types of item, and `CONFIGURATION`."""

    desired: Desired
    missing: tuple[DesiredItem, ...]
    """In the order in which to build them."""
    dropped: tuple[ItemState, ...]
    """The items that are no longer desired."""
    changing: frozenset[str]
    """The parts that differ from what is in force."""
    waits: Mapping[str, Wait]
    """Those of them that their schedule does not allow now."""
    fetch: tuple[DesiredItem, ...]
    """The missing items, but for those that only wait: they were verified before, and will be again in their time."""
    deltas: Mapping[ItemName, DeltaOffer]
    """The missing items that come as a delta."""
    whole: frozenset[ItemName]
    """The components that have not fitted from a delta. That delta is not downloaded again."""
    downloads: list[str]
    """The keys of all downloads that it may need."""
    download_size: int
    """The bytes that are still to come."""
    deadline: float
    """When its ttl runs out, by the store's own clock."""

    @property
    def waiting(self) -> str | None:
        return " and ".join(sorted({wait.reason for wait in self.waits.values()})) or None

    def ready_parts(self, fetched: Collection[ItemName]) -> set[str]:
        """The parts that can be installed now."""
        unready = {item.type for item in self.missing if item.name not in fetched}
        return {*self.desired.lists, CONFIGURATION}.difference(self.waits, unready)

    def items_of(self, parts: Collection[str]) -> list[ItemName]:
        """The items of these parts that are to be installed or retired."""
        items: Iterable[DesiredItem | ItemState] = (*self.missing, *self.dropped)
        return [item.name for item in items if item.type in parts]


def make_plan(
    state: UpdateState, desired: Desired, blobs: Collection[Package], inventory: Inventory, now: datetime
) -> Plan:
    """`blobs` are the packages of protocol 7's replies, and `now` is the local time."""
    refuse_change_of_type(state, desired)
    listed = {item.name for item in desired.items}
    missing = tuple(sorted((item for item in desired.items if item.name not in inventory.present), key=_build_order))
    changing = frozenset(part for part in (*desired.lists, CONFIGURATION) if _changes(part, state, desired, missing))
    schedules = {part: desired.schedules["service" if part == CONFIGURATION else part] for part in changing}
    # Mending what is in force changes nothing, so it waits only if something under the same schedule does.
    new = [item for item in missing if item.name not in inventory.damaged]
    binding = [schedules[part] for part in changing if _changes(part, state, desired, new)]
    waits = {
        part: wait
        for part, schedule in schedules.items()
        if schedule in binding and (wait := _wait(schedule, state.triggered, now))
    }

    whole = frozenset(item.name for item in state.pending if item.type == "component" and item.error_code == NO_SPACE)
    deltas = {
        item.name: delta for item in missing if item.name not in whole and (delta := _best_delta(item, inventory))
    }
    chosen = {item.name: deltas[item.name].package if item.name in deltas else item.package for item in missing}
    # In protocol 7 only the documents tell which blobs are needed.
    blobs = blobs if None in chosen.values() else ()
    possible = *blobs, *(delta.package for blob in blobs for delta in blob.deltas)
    verified = set(state.at(Stage.DOWNLOADED))

    def only_waits(item: DesiredItem) -> bool:
        package = chosen[item.name]
        return item.type in waits and item.name in verified and not (package and _rest(package, inventory))

    return Plan(
        desired=desired,
        missing=missing,
        dropped=tuple(item for item in state.reached if item.type in desired.lists and item.name not in listed),
        changing=changing,
        waits=waits,
        fetch=tuple(item for item in missing if not only_waits(item)),
        deltas=deltas,
        whole=whole,
        downloads=sorted(
            {package.key for package in (*possible, *(each for item in missing for each in item.packages))}
        ),
        download_size=sum(_rest(package, inventory) for package in {*blobs, *filter(None, chosen.values())}),
        deadline=state.began + min((schedule.ttl for schedule in schedules.values()), default=math.inf),
    )


def refuse_change_of_type(state: UpdateState, desired: Desired) -> None:
    """A list that is absent changes nothing, so no other list may take a name from it."""
    types = {item.name: item.type for item in desired.items}
    for item in state.reached:
        if item.type not in desired.lists and item.name in types:
            raise StateError(f"{item.name} is a desired {item.type}, and cannot also be a {types[item.name]}")


def begun(state: UpdateState, plan: Plan) -> UpdateState:
    """The state in which the plan's items are pending."""
    desired, stages = plan.desired, dict.fromkeys((item.name for item in plan.missing), Stage.DOWNLOADED)
    stages |= dict.fromkeys((item.name for item in plan.fetch), Stage.DOWNLOADING)
    pending = tuple(
        ItemState(item.type, item.name, item.digest, item.reported, stages.get(item.name, Stage.INSTALLED))
        for item in desired.items
    )
    protocol = desired.protocol if desired.lists else state.protocol
    return state._replace(protocol=protocol, pending=pending, waiting=None, error=None)


def committed(state: UpdateState, plan: Plan, parts: Collection[str], unit_config_error: str | None) -> UpdateState:
    """The state once these parts are installed, with their items on trial."""
    state, desired = on_trial(state, parts)._replace(waiting=plan.waiting), plan.desired
    if plan.changing.issubset(parts):
        state = state._replace(pending=())
    if CONFIGURATION in parts and desired.instances is not None:
        state = state._replace(instances=desired.instances)
    if CONFIGURATION in parts and desired.unit_config is not None:
        state = state._replace(unit_config=desired.unit_config, unit_config_error=unit_config_error)
    return state


def _changes(part: str, state: UpdateState, desired: Desired, missing: Collection[DesiredItem]) -> bool:
    if part == CONFIGURATION:
        return desired.instances not in (None, state.instances) or desired.unit_config not in (None, state.unit_config)
    reached = {item.name for item in state.reached if item.type == part}
    return reached != {item.name for item in desired.lists[part]} or any(item.type == part for item in missing)


def _wait(schedule: Schedule, triggered: bool, now: datetime) -> Wait | None:
    if schedule.type == "trigger" and not triggered:
        return Wait("`ocistore apply --trigger`", math.inf)
    opens = schedule.opens_at(now)
    return Wait(f"the time slot of {opens:%A %H:%M}", opens.timestamp() - now.timestamp()) if opens > now else None


def _best_delta(item: DesiredItem, inventory: Inventory) -> DeltaOffer | None:
    """The one with the least left to download, if its base is here and that is less than is left of the package."""
    usable = (delta for delta in item.deltas if delta.base in inventory.contents)
    best = min(usable, key=lambda delta: _rest(delta.package, inventory), default=None)
    return best if best and item.package and _rest(best.package, inventory) < _rest(item.package, inventory) else None


def _rest(package: Package, inventory: Inventory) -> int:
    return max(0, package.size - inventory.downloaded.get(package.key, 0))


def _build_order(item: DesiredItem) -> tuple[bool, VersionKey]:
    """Services are built on shared layers, and increments on lower versions."""
    return item.type != "layer", version_key(item.name.version)
