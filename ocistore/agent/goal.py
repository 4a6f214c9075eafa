"""What the store says that the agent should bring about: the items in force, and their instances on this node."""

import hashlib
import math
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from ocistore.agent.components.records import Component, Handover, load_handovers
from ocistore.agent.overrides import Variable, environment_of, is_paused, load_variables
from ocistore.agent.placement import Assignment, Blocker, Node, Service, place
from ocistore.aos.update.codec import load_state
from ocistore.aos.update.state import ItemState, Stage, UpdateState, newest_of
from ocistore.errors import OcistoreError, quoted
from ocistore.linux.cgroups import total_ram
from ocistore.node.runtimes import choose_runtime
from ocistore.node.unit_config import own_node_config
from ocistore.spec.alerts import AlertRules
from ocistore.spec.fields import read_document
from ocistore.spec.instances import DesiredInstances
from ocistore.spec.item_config import ItemConfig
from ocistore.spec.names import ItemName
from ocistore.spec.resources import Resource, parse_resources
from ocistore.store.health.damage import known_damage
from ocistore.store.records import Item
from ocistore.store.store import Store


class Goal(NamedTuple):
    """All that the agent acts on, as the store had it at one moment."""

    state: UpdateState
    assignments: Mapping[str, Assignment]
    """Those of the previous items, until the components of the update are running."""
    fitted_before: frozenset[str]
    """During a trial, the ids of the instances that had a place with the previous items."""
    components: Mapping[str, Component]
    """Those that have a handler and have not failed, by their types."""
    handovers: Mapping[str, Handover]
    damaged: frozenset[ItemName]
    alert_rules: AlertRules
    expires_at: float
    """When the next of the variables does."""

    @property
    def awaits_components(self) -> bool:
        return _awaits_components(self.components, self.handovers)

    @property
    def awaits_reboot(self) -> bool:
        return any(handover.awaits_reboot for handover in self.handovers.values())

    @property
    def witnesses(self) -> set[str]:
        """The ids of the instances that speak for a component on trial."""
        return {key for each in self.handovers.values() if each.candidate for key in each.candidate.witnesses}

    def is_on_trial(self, name: ItemName) -> bool:
        return any(item.name == name and item.stage is Stage.TRIAL for item in self.state.reached)


def read_goal(store: Store, offline_for: float, given_up: tuple[ItemState, ...] | None = None) -> Goal:
    """`given_up` are items in force whose rollback could not be recorded. The previous ones run in their place."""
    state, handovers, settings = load_state(store.catalog), load_handovers(store.catalog), store.settings
    resources = _resources(store)
    node = Node(
        own_node_config(store),
        settings.node.max_dmips,
        total_ram(),
        {name: resource.shared_count for name, resource in resources.items()},
        settings.agent.subjects,
        offline_for,
        is_paused(store.catalog),
    )
    variables = load_variables(store.catalog, time.time())

    def assigned(items: Iterable[ItemState], instances: Iterable[DesiredInstances]) -> dict[str, Assignment]:
        newest = newest_of(items)
        services = {name: _service(store, state, item, resources) for name, item in newest.items()}
        desired = (each.for_type(newest[each.item].type) if each.item in newest else each for each in instances)
        return {key: _with_variables(each, variables) for key, each in place(desired, services, node).items()}

    failed = {each.item.name for each in state.failures}
    sound = (item for item in newest_of(state.reached).values() if item.type == "component" and item.name not in failed)
    components = {each.type: each for item in sound if (each := _component(store, item))}
    previous = assigned(state.previous, state.previous_instances)
    is_held_up = state.is_on_trial and (state.reached == given_up or _awaits_components(components, handovers))
    return Goal(
        state,
        previous if is_held_up else assigned(state.reached, state.instances),
        frozenset(key for key, each in previous.items() if not each.blocker),
        components,
        handovers,
        frozenset(item.name for item in map(store.catalog.by_id, known_damage(store.catalog)) if item),
        node.config.alert_rules,
        min((each.expires_at for each in variables if each.expires_at is not None), default=math.inf),
    )


def _with_variables(assignment: Assignment, variables: list[Variable]) -> Assignment:
    env = environment_of(variables, (assignment.item.name, assignment.codename), assignment.subject, assignment.number)
    if not env or assignment.blocker:
        return assignment
    return assignment._replace(env=env, content=_fingerprint(assignment.item, None, assignment.content, *env))


def _awaits_components(components: Mapping[str, Component], handovers: Mapping[str, Handover]) -> bool:
    return any(not handovers.get(kind, Handover()).is_running(each.content) for kind, each in components.items())


def _service(store: Store, state: UpdateState, desired: ItemState, resources: Mapping[str, Resource]) -> Service:
    item, codename = store.catalog.by_name(desired.name), str(desired.reported.get("codename", ""))
    config, blocker = _config_of(store, item), None
    if item is None:
        blocker = Blocker("failed", "its item is no longer installed; apply the desired status again")
    elif desired.type == "component":
        blocker = _component_blocker(store, state, desired)
    elif choose_runtime(store.settings.node, config.runtimes) is None:
        blocker = Blocker(
            "failed", f"this node has no runtime {', '.join(map(quoted, config.runtimes)) or 'runc or crun'}"
        )
    granted = [line for each in config.resources if each.name in resources for line in resources[each.name].env]
    return Service(desired.name, codename, _fingerprint(desired.name, item, *granted), config, blocker)


def _component_blocker(store: Store, state: UpdateState, desired: ItemState) -> Blocker:
    """A component's instance has no container, and so stands for what has come of the component."""
    if failure := next((each for each in state.failures if each.item.name == desired.name), None):
        return Blocker("failed", failure.item.error or "")
    if _component(store, desired) is None:
        return Blocker("failed", "the setting componentHandlers has no handler for its type")
    return Blocker("activating" if desired.stage is Stage.TRIAL else "active")


def _component(store: Store, desired: ItemState) -> Component | None:
    """Its type is the one in the desired status, or a runtime in its item config, or else its name."""
    item = store.catalog.by_name(desired.name)
    stated = desired.reported.get("type"), *_config_of(store, item).runtimes, desired.reported.get("codename")
    kind = next(
        (
            each
            for each in (*map(str, filter(None, stated)), desired.name.name)
            if each in store.settings.agent.handlers
        ),
        None,
    )
    return Component(kind, desired, _fingerprint(desired.name, item)) if kind and item else None


def _config_of(store: Store, item: Item | None) -> ItemConfig:
    """One that is damaged reads as empty, so that a container which runs is left alone. A start finds the damage."""
    if item:
        with suppress(OcistoreError):
            return store.content.item_config(item.record.image)
    return ItemConfig.parse(b"{}")


def _fingerprint(name: ItemName, item: Item | None, *variables: str) -> str:
    """It is the same whether the item came whole or as a delta."""
    image = item.record.image if item else None
    content = (image.content_digest, image.config, image.item_config) if image else ()
    return hashlib.sha256(repr((*name, *map(str, content), *variables)).encode()).hexdigest()[:24]


def _resources(store: Store) -> dict[str, Resource]:
    path = store.settings.node.resources_file
    if not os.path.exists(path):
        return {}
    try:
        return parse_resources(read_document(path, "the node's resources"), path)
    except OcistoreError as error:
        store.progress.note(str(error))
        return {}
