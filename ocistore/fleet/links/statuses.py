"""Reading a unit status, and merging it into the unit's report."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

from ocistore.aos.link.envelope import InstanceFilter
from ocistore.aos.protocol.own_keys import COMPLETED, OWN_STATUS
from ocistore.fleet import limits
from ocistore.fleet.documents import Report, ReportedInstance, ReportedItem, ReportedNode
from ocistore.fleet.records.rows import cut
from ocistore.spec.fields import Fields
from ocistore.spec.limits import check
from ocistore.spec.platform import Platform

T = TypeVar("T")


def merged(before: Report, status: Fields) -> Report:
    """A full status replaces all. In a delta, each entry replaces the one with its key."""
    before, own = before if status.flag("isDeltaInfo") else Report(), status.section(OWN_STATUS)
    nodes = _by_key(before.nodes, map(_node, status.sections("nodes")), lambda each: each.id)
    items = _by_key(before.items, map(_item, status.sections("items")), lambda each: (each.id, each.version))
    instances = _by_key(
        before.instances, _instances(status), lambda each: (each.item, each.subject, each.version, each.number)
    )
    check(len(nodes), limits.REPORTED_NODES, "the number of nodes")
    check(len(items), limits.REPORTED_ITEMS, "the number of items")
    check(len(instances), limits.REPORTED_INSTANCES, "the number of instances")
    configs = tuple(map(_item, status.sections("unitConfig")[:4])) if "unitConfig" in status else before.unit_configs
    report = Report(
        nodes=nodes,
        items=tuple(each for each in items if each.state != "removed"),
        instances=instances,
        unit_configs=configs,
        sequence=own.integer("sequence", 2**53) or 0,
        refused_sequence=own.integer("refusedSequence", 2**53) or 0,
        refusal=cut(own.text("refusal")),
        taken_back=tuple(cut(each, 300) for each in own.texts("takenBack")[: limits.REPORTED_ITEMS]),
        damaged=tuple(cut(each, 300) for each in own.texts("damaged")[: limits.REPORTED_ITEMS]),
        has_wrong_clock=own.flag("hasWrongClock"),
    )
    check(len(report.model_dump_json()), limits.MESSAGE_SIZE, "the size of all that the unit has reported")
    return report


def word(fields: Fields, key: str) -> str:
    """A name, a version or a state."""
    return cut(fields.text(key), 2 * limits.NAME_LENGTH)


def node_of(fields: Fields) -> str:
    return word(fields.section("node"), "codename") or word(fields.section("node"), "id")


def error_of(fields: Fields) -> str:
    info = fields.section("errorInfo")
    return cut(info.text("message")) or (f"error {code}" if (code := _code(fields)) else "")


def _code(fields: Fields) -> int:
    info = fields.section("errorInfo")
    return info.lenient(lambda key: info.integer(key, 2**31), "aosCode") or 0


def _by_key(before: Iterable[T], new: Iterable[T], key: Callable[[T], Hashable]) -> tuple[T, ...]:
    return tuple({key(each): each for each in (*before, *new)}.values())


def _node(fields: Fields) -> ReportedNode:
    def platform(entry: Fields) -> Platform:
        machine, system = entry.section("archInfo"), (entry if "osInfo" in entry else fields).section("osInfo")
        return Platform.of(system.text("os"), machine.text("architecture"), machine.text("variant"))

    runtimes = fields.sections("runtimes")[:64]
    platforms = dict.fromkeys(map(platform, runtimes or fields.sections("cpus")[:64]))
    return ReportedNode(
        id=word(fields.section("identity"), "codename"),
        type=word(fields.section("nodeGroupSubject"), "codename"),
        state=word(fields, "state"),
        platforms=tuple(each for each in platforms if each.architecture),
        runtimes=tuple(word(each, "runtimeType") for each in runtimes),
    )


def _item(fields: Fields) -> ReportedItem:
    return ReportedItem(
        id=cut(InstanceFilter.read(fields).item or "", 300),
        version=word(fields, "version"),
        state=word(fields, "state"),
        error=error_of(fields),
        code=_code(fields),
    )


def _instances(status: Fields) -> Iterator[ReportedInstance]:
    for group in status.sections("instances"):
        item, subject, _ = InstanceFilter.read(group)
        for each in group.sections("instances"):
            yield ReportedInstance(
                item=cut(item or "", 300),
                subject=cut(subject or "", 300),
                version=word(group, "version"),
                number=each.integer("instance", 2**31) or 0,
                state=word(each, "state"),
                error=error_of(each),
                has_completed=each.flag(COMPLETED),
            )
