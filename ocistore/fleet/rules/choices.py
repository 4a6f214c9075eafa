"""Which version of each item a unit gets: the latest that has reached it, and that it can run."""

import hashlib
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ocistore.fleet.documents import BuiltImage, Plan, PlannedInstances, PlannedItem, Report
from ocistore.fleet.rules.batches import Version


class Subject(NamedTuple):
    """For whom a unit runs a service."""

    id: str
    is_group: bool
    priority: int


class Profile(NamedTuple):
    """What decides whether a version is for a unit."""

    report: Report
    subjects: Mapping[str, Collection[Subject]]
    """Those that give it each service, by the item's id."""

    def suits(self, version: Version) -> bool:
        """A unit that has not reported yet may be of any kind."""
        if self.report.platforms and not images_for(version, self.report):
            return False
        if version.type != "component":
            return version.type == "service" and version.item_id in self.subjects
        return not self.report.nodes or bool(_handling_types(version, self.report))


class Offer(NamedTuple):
    """A version that has reached a unit."""

    version: Version
    since: float
    campaign_id: str = ""
    """Empty if it has come for validation."""


class Choice(NamedTuple):
    """What a unit is given of one item."""

    wanted: Offer
    given: Offer | None
    """The same, unless that waits for a dependency."""
    waits_for: str = ""


def choose(offers: Iterable[Offer], profile: Profile, had: Collection[str]) -> dict[str, Choice]:
    """By the items' ids. `had` are the ids of the versions that it has been given, which never wait."""
    ranked: dict[str, list[Offer]] = {}
    for offer in sorted(offers, key=lambda each: (each.since, each.version.id), reverse=True):
        if profile.suits(offer.version):
            ranked.setdefault(offer.version.item_id, []).append(offer)
    choices = {item_id: Choice(each[0], each[0]) for item_id, each in ranked.items()}
    while waiting := next(_waiting(choices, had), None):
        item_id, reason = waiting
        ranked[item_id].pop(0)
        wanted, _, earlier_reason = choices[item_id]
        choices[item_id] = Choice(wanted, next(iter(ranked[item_id]), None), earlier_reason or reason)
    return choices


def make_plan(choices: Mapping[str, Choice], profile: Profile, unit_config: dict[str, Any] | None) -> Plan:
    """The unit configuration is in it only while the unit lacks it, since a stock unit fails one that is not new."""
    given = sorted((each.given.version for each in choices.values() if each.given), key=lambda each: each.codename)
    items = tuple(
        PlannedItem(
            id=each.item_id,
            codename=each.codename,
            type=each.type,
            version=each.version,
            version_id=each.id,
            index=each.content.index,
        )
        for each in given
    )
    is_known = unit_config and any(each.version == unit_config["version"] for each in profile.report.unit_configs)
    instances = tuple(entry for each in given for entry in _instances(each, profile))
    return Plan(items=items, instances=instances, unit_config=None if is_known else unit_config)


def images_for(version: Version, report: Report) -> list[BuiltImage]:
    """For each platform of the unit, the image that fits it best."""
    ranked = (platform.ranked(version.content.images) for platform in report.platforms)
    return list(dict.fromkeys(images[0] for images in ranked if images))


def _waiting(choices: Mapping[str, Choice], had: Collection[str]) -> Iterator[tuple[str, str]]:
    """A layer is part of the images that are built on it, and so is never waited for."""
    given = [each.given.version for each in choices.values() if each.given]
    for version in (each for each in given if each.id not in had):
        for need in version.content.needs:
            if need.type != "layer" and not any(other.meets(need) for other in given):
                yield version.item_id, f"it waits for {need.codename} {need.versions}, which this unit does not get"


def _instances(version: Version, profile: Profile) -> Iterator[PlannedInstances]:
    """A component's subject stands for a type of node, and its number of 0 for one on each."""
    content = version.content
    subjects, number = profile.subjects.get(version.item_id, ()), content.instances
    if version.type == "component":
        subjects, number = [Subject(_id_for(each), True, 0) for each in _handling_types(version, profile.report)], 0
    for subject in sorted(subjects):
        yield PlannedInstances(
            item=version.item_id,
            subject=subject.id,
            is_group=subject.is_group,
            number=number,
            priority=subject.priority + content.priority,
            labels=content.labels,
        )


def _handling_types(version: Version, report: Report) -> set[str]:
    """The types of the unit's nodes that have a runtime for a component."""
    names = {version.codename, *version.content.runtimes}
    return {node.type for node in report.nodes if names.intersection(node.runtimes)}


def _id_for(node_type: str) -> str:
    return str(uuid.UUID(bytes=hashlib.sha256(node_type.encode()).digest()[:16], version=4))
