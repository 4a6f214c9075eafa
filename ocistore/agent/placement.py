"""Deciding which of the desired instances fit on this node. It is a pure function of the documents."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from ocistore.errors import quoted
from ocistore.spec.instances import DesiredInstances, instance_id
from ocistore.spec.item_config import ItemConfig, StartCondition
from ocistore.spec.names import ItemName
from ocistore.spec.remarks import did_you_mean
from ocistore.spec.unit_config import NodeConfig, reserved_size


class Blocker(NamedTuple):
    """Why an instance has no container, and the state that it has for that."""

    state: str
    reason: str = ""
    is_temporary: bool = False
    """Whether it passes with no new desired status. A trial waits for that."""


class Service(NamedTuple):
    """An item in force, as far as its instances need to know it."""

    name: ItemName
    codename: str
    content: str
    """It differs whenever an instance must be started anew: for another version, image or variables."""
    config: ItemConfig
    blocker: Blocker | None = None


class Node(NamedTuple):
    """What this node has to give."""

    config: NodeConfig
    dmips: int
    ram: int
    resources: Mapping[str, int]
    """For each, how many instances may share it; 0 for any number."""
    subjects: tuple[str, ...]
    offline_for: float = 0
    is_paused: bool = False


class Assignment(NamedTuple):
    """One desired instance, with what it is to run."""

    item: ItemName
    subject: str
    number: int
    priority: int
    codename: str
    content: str
    config: ItemConfig
    blocker: Blocker | None
    after: tuple[StartCondition, ...] = ()
    """The items that it waits for, each `started`, `healthy` or `completed`."""
    may_complete: bool = False
    """Whether another waits for it to have `completed`."""
    env: tuple[str, ...] = ()
    """The variables that a cloud has set for it."""

    @property
    def id(self) -> str:
        return instance_id(self.item.name, self.subject, self.number)


def place(desired: Iterable[DesiredInstances], services: Mapping[str, Service], node: Node) -> dict[str, Assignment]:
    """By their ids, in the order of falling priority and then of names. Each takes its share before the next."""
    taken, found = Counter[str](), dict[str, Assignment]()
    for entry in sorted(desired, key=lambda each: (-each.priority, each.item, each.subject)):
        service = services.get(entry.item) or _unlisted(entry.item)
        for number in range(entry.number):
            if (key := instance_id(entry.item, entry.subject, number)) not in found:
                needs = _needs(service.config, node)
                blocker = _blocker_of(entry, service, node) or _lack(needs, taken, node)
                taken.update({} if blocker else needs)
                found[key] = Assignment(service.name, entry.subject, number, entry.priority, *service[1:4], blocker)
    after = _start_order({each.item.name: services[each.item.name] for each in found.values() if each.content})
    awaited = {each.item for conditions in after.values() for each in conditions if each.condition == "completed"}
    return {
        key: each._replace(after=after.get(each.item.name, ()), may_complete=each.item.name in awaited)
        for key, each in found.items()
    }


def _unlisted(name: str) -> Service:
    return Service(ItemName(name, ""), "", "", ItemConfig.parse(b"{}"), Blocker("failed", "its item is not desired"))


def _blocker_of(entry: DesiredInstances, service: Service, node: Node) -> Blocker | None:
    if node.is_paused:
        return Blocker("inactive", "the cloud has paused this node", is_temporary=True)
    if entry.needs_subject and entry.subject not in node.subjects:
        return Blocker("inactive", "its subject is not among those that the unit reports")
    if lacking := [label for label in entry.labels if label not in node.config.labels]:
        return Blocker("failed", f"this node lacks the label {quoted(lacking[0])}")
    if lacking := [each.name for each in service.config.resources if each.name not in node.resources]:
        return Blocker(
            "failed", f"this node has no resource {quoted(lacking[0])}{did_you_mean(lacking[0], node.resources)}"
        )
    if 0 < (ttl := service.config.offline_ttl or 0) <= node.offline_for:
        return Blocker("inactive", f"the unit has been offline for its offlineTTL of {ttl:g} s", is_temporary=True)
    return service.blocker


def _needs(config: ItemConfig, node: Node) -> dict[str, int]:
    """What an instance reserves. Its storage and state are reserved on the disk itself, when it starts."""

    def reserved(quota: int | None, requested: int | None, ratio: float | None) -> int:
        return 0 if config.skip_resource_limits else reserved_size(quota, requested, ratio) if quota else requested or 0

    quotas, ratios = config.quotas, node.config.ratios
    dmips = quotas.cpu_dmips or node.dmips * (quotas.cpu_percent or 0) // 100
    return {
        "cpu": reserved(dmips, config.requested.cpu, ratios.cpu),
        "ram": reserved(quotas.ram, config.requested.ram, ratios.ram),
        **{f"resource {each.name}": 1 for each in config.resources},
    }


def _lack(needs: Mapping[str, int], taken: Mapping[str, int], node: Node) -> Blocker | None:
    for key, total, unit in (("cpu", node.dmips, "DMIPS of CPU"), ("ram", node.ram, "bytes of RAM")):
        if needs[key] > (left := total - taken[key]):
            return Blocker("failed", f"it needs {needs[key]:,} {unit}, and this node has {left:,} left")
    for name, most in node.resources.items():
        if f"resource {name}" in needs and 0 < most <= taken[f"resource {name}"]:
            return Blocker("failed", f"the resource {quoted(name)} is taken: its sharedCount is {most}")
    return None


def _start_order(services: Mapping[str, Service]) -> dict[str, tuple[StartCondition, ...]]:
    """For each item, those that it waits for. A circle is broken, since none of it would ever start."""
    waits: dict[str, dict[str, str]] = {name: {} for name in services}
    for waiting, awaited, condition in _conditions(services):
        waits[waiting][awaited] = condition
    while True:
        try:
            TopologicalSorter(waits).prepare()
        except CycleError as error:
            awaited, waiting, *_ = error.args[1]
            del waits[waiting][awaited]
        else:
            return {name: tuple(StartCondition(*pair) for pair in each.items()) for name, each in waits.items()}


def _conditions(services: Mapping[str, Service]) -> Iterator[tuple[str, str, str]]:
    """A component is not waited for unless it has failed: it runs before any instance of its update starts."""
    awaitable = {name: each for name, each in services.items() if not each.blocker or each.blocker.state == "failed"}
    names = {each.codename: name for name, each in awaitable.items()} | {name: name for name in awaitable}
    for name, service in services.items():
        for other, condition in service.config.dependencies:
            if other and other in names and condition == "before":
                yield names[other], name, "started"
            elif other and other in names:
                yield name, names[other], "started" if condition == "after" else condition
