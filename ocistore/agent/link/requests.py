"""What a cloud may ask of the unit: a log, and variables for its instances."""

import math
import subprocess
from collections.abc import Iterator

from ocistore.agent.commands import logged_instances
from ocistore.agent.logs import read_log
from ocistore.agent.overrides import Variable, save_variables
from ocistore.aos.link.contents import log_content
from ocistore.aos.link.envelope import Envelope, InstanceFilter, Json, error_info, read_time, time_text
from ocistore.errors import NotFoundError, OcistoreError, system_errors
from ocistore.linux.programs import find_program
from ocistore.spec import limits
from ocistore.spec.fields import Fields
from ocistore.store.store import Store

_PART, _LOG_SIZE, _JOURNAL_LINES = 128 * limits.KIB, 4 * limits.MIB, 10_000


def log_parts(store: Store, request: Envelope) -> list[Json]:
    """The replies to a `requestLog`. Of a log that is too long, they have the end."""

    def part(status: str, number: int = 1, count: int = 1, content: str = "", **more: object) -> Json:
        node = {"codename": store.settings.node.id}
        return request.reply(
            "pushLog", node=node, part=number, partsCount=count, content=content, status=status, **more
        )

    try:
        with system_errors():
            chosen = request.data.section("filter")
            span = read_time(chosen, "from") or 0, read_time(chosen, "till") or math.inf
            is_system = request.data.text("logType") == "systemLog"
            text = (
                _journal(*span) if is_system else b"".join(_instance_lines(store, InstanceFilter.read(chosen), *span))
            )
    except OcistoreError as error:
        return [
            part(
                "absent" if isinstance(error, NotFoundError) else "error", errorInfo=error_info(str(error))["errorInfo"]
            )
        ]
    starts = range(max(0, len(text) - _LOG_SIZE), len(text), _PART)
    return [part("ok", n, len(starts), log_content(text[at : at + _PART])) for n, at in enumerate(starts, 1)] or [
        part("empty")
    ]


def override_variables(store: Store, request: Envelope) -> Json:
    """They take the place of all earlier ones. Returns the reply, which says what is wrong with any."""
    taken, entries, failure = list[Variable](), [], ""
    for entry in request.data.sections("items"):
        instances, problems = InstanceFilter.read(entry), {}
        for fields in entry.sections("variables"):
            try:
                limits.check(len(taken) + 1, limits.VARIABLES, "the number of variables")
                taken.append(_variable(instances, fields))
                problems[fields.text("name")] = ""
            except OcistoreError as error:
                problems[fields.text("name")] = str(error)
        entries.append((instances, problems))
    try:
        save_variables(store.catalog, taken)
    except OcistoreError as error:
        failure = str(error)
    statuses = [
        instances.to_json()
        | {"statuses": [{"name": name, **error_info(each or failure)} for name, each in problems.items()]}
        for instances, problems in entries
    ]
    return request.reply("overrideEnvVarsStatus", statuses=statuses)


def _variable(instances: InstanceFilter, fields: Fields) -> Variable:
    name, value = fields.text("name"), fields.text("value")
    if not name or "=" in name or "\0" in name + value:
        raise fields.error("name", "must not be empty or have a =, and neither it nor the value may have a NUL")
    limits.check(len(name) + len(value), 32 * limits.KIB, "the length of the variable")
    return Variable(instances, name, value, read_time(fields, "ttl"))


def _instance_lines(store: Store, chosen: InstanceFilter, since: float, till: float) -> Iterator[bytes]:
    """Each has its time; and its instance, if there are several."""
    found = [
        each
        for each in logged_instances(store)
        if chosen.matches((each.report.item, each.report.codename), each.report.subject, each.report.number)
    ]
    if not found:
        raise NotFoundError("the unit has no such instance")
    for files, report, _ in found:
        label = f"{report.codename or report.item}#{report.number}: " if len(found) > 1 else ""
        lines = (line for line in read_log(files.log) if since <= line.time <= till)
        yield from (f"{time_text(line.time)[:-4]}Z {label}{line.text}\n".encode() for line in lines)


def _journal(since: float, till: float) -> bytes:
    if (program := find_program("journalctl")) is None:
        raise NotFoundError("the unit has no journal")
    span = f"--since=@{max(0, since):.0f}", *([f"--until=@{max(0, till):.0f}"] if till < math.inf else ())
    command = program, "--no-pager", "--quiet", "--utc", "--output=short-iso", f"--lines={_JOURNAL_LINES}", *span
    try:
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=60, check=True).stdout
    except subprocess.SubprocessError:
        raise OcistoreError("the journal cannot be read") from None
