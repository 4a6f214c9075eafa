"""The settings of the agent. Times are in seconds."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from ocistore.spec.fields import Fields
from ocistore.spec.limits import GIB, KIB, MIB

Command = tuple[str, ...]
PathReader = Callable[[Fields, str], str]


class PartitionPair(NamedTuple):
    """The settings of the handler that writes a component to the spare one of two partitions."""

    partitions: tuple[str, ...]
    switch: Command
    running: Command
    """What prints the partition that is in use; empty if that is the one which is mounted."""
    reboot: bool


class AgentSettings(NamedTuple):
    """How the agent judges instances, and what it hands components to."""

    healthy_after: float
    start_timeout: float
    stop_timeout: float
    poll_period: float
    follow_period: float
    log_dir: str
    log_size: int
    """In bytes, for each instance."""
    subjects: tuple[str, ...]
    """Those that the unit itself reports."""
    handlers: Mapping[str, Command | PartitionPair]
    """By the type of component."""
    reboot_command: Command

    @classmethod
    def read(cls, fields: Fields, path: PathReader, home: str) -> "AgentSettings":
        monitoring, handlers = fields.lenient_section("monitoring"), fields.section("componentHandlers")
        monitoring.ignore("averageWindow sendPeriod maxOfflineMessages maxMessageSize monitorConfig source")
        healthy_after, stop_timeout = (fields.lenient(fields.duration, key) for key in ("healthyAfter", "stopTimeout"))
        settings = cls(
            healthy_after=30 if healthy_after is None else healthy_after,
            start_timeout=_period(fields, "startTimeout", 300),
            stop_timeout=10 if stop_timeout is None else stop_timeout,
            poll_period=_period(monitoring, "pollPeriod", 5),
            follow_period=_period(fields, "followPeriod", 30),
            log_dir=fields.lenient(partial(path, fields), "logDir") or f"{home}/logs",
            log_size=max(4 * KIB, fields.lenient(partial(fields.integer, maximum=GIB), "logSize") or MIB),
            subjects=fields.lenient(fields.texts, "subjects") or (),
            handlers={kind: _handler(handlers, kind) for kind in fields.keys("componentHandlers") if kind in handlers},
            reboot_command=_command(fields, "rebootCommand") or ("reboot",),
        )
        if settings.start_timeout <= settings.healthy_after:
            fields.remark("startTimeout", "counts as twice healthyAfter, since no instance could be healthy within it")
            return settings._replace(start_timeout=2 * settings.healthy_after)
        return settings


def _period(fields: Fields, key: str, default: float) -> float:
    if (period := fields.lenient(fields.duration, key)) == 0:
        fields.remark(key, "has no effect, since it is 0")
    return period or default


def _command(fields: Fields, key: str) -> Command:
    """A program, or a list of it and its arguments. No shell reads it."""
    words = (fields.text(key),) if isinstance(fields.raw(key), str) else fields.texts(key)
    if key in fields and not (words and words[0] and "\0" not in "".join(words)):
        raise fields.error(key, "must be a program, or a list of a program and its arguments")
    return words


def _handler(handlers: Fields, kind: str) -> Command | PartitionPair:
    if not isinstance(handlers.raw(kind), dict):
        return _command(handlers, kind)
    fields = handlers.section(kind)
    fields.require("partitions", "switch")
    partitions = fields.texts("partitions")
    if len(partitions) != 2 or len({each for each in partitions if each.startswith("/") and each.isprintable()}) != 2:
        raise fields.error("partitions", "must be the absolute paths of two different devices")
    return PartitionPair(
        partitions, _command(fields, "switch"), _command(fields, "running"), fields.flag("reboot", True)
    )
