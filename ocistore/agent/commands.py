"""What other processes do with the agent's instances: find one, ask the agent about it, enter it, and stop them all."""

import json
import os
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ocistore.agent.files import CONTROL, InstanceFiles, agent_directory, connect, known_instances
from ocistore.agent.reports import RUNNING, ObservedInstance, Report, is_agent_running, observed_instances
from ocistore.agent.usage import Usage
from ocistore.aos.update.codec import load_state
from ocistore.aos.update.state import newest_of
from ocistore.errors import NotFoundError, OcistoreError, StateError, UsageError, quoted
from ocistore.linux.programs import end_with_parent
from ocistore.spec.instances import instance_id, short_subject
from ocistore.spec.remarks import did_you_mean
from ocistore.store.store import Store

_PATIENCE = 3


def find_instance(store: Store, name: str, subject: str | None, number: int | None) -> ObservedInstance:
    """By its item's name or codename, with or without the version."""
    return _choose(observed_instances(store), name, subject, number)


def find_log(store: Store, name: str, subject: str | None, number: int | None) -> str:
    with suppress(NotFoundError):
        return find_instance(store, name, subject, number).files.log
    return _choose(logged_instances(store), name, subject, number).files.log


def logged_instances(store: Store) -> list[ObservedInstance]:
    """Those that are desired, and those that a rollback has taken away. Each keeps its log, whether it runs or not."""
    state, found = load_state(store.catalog), dict[str, ObservedInstance]()
    for items, entries in ((state.reached, state.instances), (state.abandoned, state.abandoned_instances)):
        newest = newest_of(items)
        for entry, index in ((each, n) for each in entries if each.item in newest for n in range(each.number)):
            item, files = newest[entry.item], InstanceFiles(store, instance_id(entry.item, entry.subject, index))
            report = Report(*item.name, entry.subject, index, str(item.reported.get("codename", "")), "")
            found.setdefault(files.id, ObservedInstance(files, report, None))
    return list(found.values())


def _choose(every: list[ObservedInstance], name: str, subject: str | None, number: int | None) -> ObservedInstance:
    named = [each for each in every if name in (each.report.item, f"{each.report.item}:{each.report.version}")]
    named = named or [each for each in every if name and name == each.report.codename]
    found = [each for each in named if subject in (None, each.report.subject, short_subject(each.report.subject))]
    found = [each for each in found if number in (None, each.report.number)]
    if len(found) > 1:
        choices = (f"--subject {each.report.subject} --instance {each.report.number}" for each in found[:4])
        raise UsageError(f"{quoted(name)} has {len(found)} instances; choose one, as with {' or '.join(choices)}")
    if not found:
        hint = "" if named else did_you_mean(name, [each.report.codename or each.report.item for each in every])
        raise NotFoundError(f"there is no such instance of {quoted(name)}{hint or '; `ocistore ps` lists them'}")
    return found[0]


def usages(store: Store) -> dict[str, Usage]:
    """What the agent has last measured; nothing if it does not answer."""
    with suppress(OcistoreError):
        return {key: Usage.from_json(row) for key, row in _ask(store, {"usage": None}, _PATIENCE).items()}
    return {}


def restart(store: Store, instance: ObservedInstance) -> None:
    _ask(store, {"restart": instance.files.id}, None)


def execute(instance: ObservedInstance, command: Sequence[str]) -> int:
    """Run a command in an instance's container, on our standard streams, and return its exit code."""
    if not command:
        raise UsageError("give a command after --")
    if instance.container is None:
        raise StateError(f"{instance.report.label} is not running; it is {instance.report.state}")
    terminal = ["--tty"] if os.isatty(0) and os.isatty(1) else []
    words = *instance.container.runtime, "exec", *terminal, instance.files.container_id, *command
    with subprocess.Popen(words, preexec_fn=end_with_parent()) as runtime:
        try:
            status = runtime.wait()
        finally:
            runtime.terminate()  # If we are interrupted. It passes that on.
    return status if status >= 0 else 128 - status


def stop_all(store: Store) -> list[str]:
    """Stop the instances that an agent has left, and have `apply` count on no agent. Returns what was running."""
    from ocistore.agent import launcher
    from ocistore.aos.update.verdicts import set_supervised
    from ocistore.network.membership import reserve
    from ocistore.runtime.bundle import require_root
    from ocistore.store.locks import named_lock

    require_root()
    with named_lock(store.layout, RUNNING, wait=False) as is_ours:
        if not is_ours:
            raise StateError("the agent is running, and would start them again; stop it first")
        running = [each.report.label for each in observed_instances(store) if each.container]
        for files in known_instances(store):
            with named_lock(store.layout, files.lock):
                launcher.remove(store, files)
        reserve(store, ())
        shutil.rmtree(agent_directory(store), ignore_errors=True)
        set_supervised(store, False)
    return running


def _ask(store: Store, request: dict[str, object], timeout: float | None) -> Any:
    if not is_agent_running(store):
        raise StateError("the agent is not running; start it with `ocistore agent`")
    try:
        with connect(store, CONTROL) as connection, connection.makefile("rb") as stream:
            connection.settimeout(timeout)
            connection.sendall(json.dumps(request).encode() + b"\n")
            reply = json.loads(stream.readline())
    except (OSError, ValueError):
        raise StateError("the agent does not answer; it may be starting or stopping") from None
    if "error" in reply:
        raise StateError(reply["error"])
    return reply["result"]
