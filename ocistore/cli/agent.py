"""The agent, and the commands about its instances."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ocistore.cli.options import complete_instance, json_option, key_options, pass_store, tls_options
from ocistore.cli.output import ago, plain, report, say, size, table
from ocistore.spec.instances import short_subject

if TYPE_CHECKING:
    from ocistore.api.store import Store
    from ocistore.api.values import Instance, ResourceUsage

F = TypeVar("F", bound=Callable[..., Any])


def _instance_arguments(command: F) -> F:
    command = click.option("--instance", type=int, metavar="INDEX", help="Its index, if there are several.")(command)
    command = click.option("--subject", metavar="ID", help="Its subject, if there are several.")(command)
    return click.argument("name", metavar="INSTANCE", shell_complete=complete_instance)(command)


@click.command(short_help="Join a fleet.")
@click.argument("url")
@click.option(
    "--token", required=True, envvar="OCISTORE_TOKEN", help="From `ocistore fleet token`.  [env: OCISTORE_TOKEN]"
)
@click.option("--id", "system_id", metavar="SYSTEM_ID", help="The unit's id; by default the machine's.")
@click.option("--model", metavar="NAME", help="The unit model whose unit configuration it gets.")
@json_option
@pass_store
def enrol(store: Store, /, url: str, token: str, as_json: bool, **options: Any) -> None:
    """Make this unit's keys, get their certificates from a fleet's server, and remember that server.

    From then on the agent runs what the server desires, and nothing else.

    \b
    Example:
      ocistore enrol https://fleet.example.com:10000 --token TOKEN
    """
    system_id = store.enrol(url, token, **options)
    report({"systemId": system_id, "url": url}, as_json, [f"Enrolled as {system_id}; `ocistore agent` connects it"])


@click.command(short_help="Run the desired instances, and take a bad update back.")
@click.option("--follow", metavar="URL", help="Poll this published directory, and apply its desired status.")
@key_options
@tls_options
@click.option("--stop-instances", is_flag=True, help="Only stop what an agent has left running.")
@pass_store
def agent(store: Store, /, stop_instances: bool, **options: Any) -> None:
    """Start the instances of the desired status, keep them running, and roll an update back if it fails.

    It stays in the foreground until SIGTERM or Ctrl-C. The instances go on without it.

    \b
    Examples:
      ocistore agent
      ocistore agent --follow https://updates.example.com --ca ca.pem --key unit.key
    """
    from ocistore.cli.log import log_to_stderr
    from ocistore.linux.systemd import take_notifier

    if stop_instances:
        report(None, False, [f"Stopped {name}" for name in store.stop_instances()] or ["No instance was running"])
        return
    log_to_stderr()
    store.run_agent(ready=take_notifier(), **options)


@click.command(short_help="List the agent's instances, with their usage.")
@click.option("--node", is_flag=True, help="Show the usage of the whole node instead.")
@json_option
@pass_store
def ps(store: Store, node: bool, as_json: bool) -> None:
    """List the agent's instances: their states, what they use, and why any has failed.

    \b
    Example:
      ocistore ps --json
    """
    if node:
        usage = store.node_usage()
        report(usage, as_json, table(_node_facts(usage)))
        return
    found = store.instances()
    heads = "ITEM VERSION SUBJECT INSTANCE STATE RESTARTS PID ADDRESS CPU RAM STORAGE UP DOWN".split()  # noqa: SIM905
    errors = [
        f"{each.codename or each.item} ({short_subject(each.subject)}, {each.instance}): {each.error}"
        for each in found
        if each.error
    ]
    report(found, as_json, [*table([heads, *map(_row, found)]), *errors] if found else ["No instances"])


def _row(instance: Instance) -> list[str]:
    usage = instance.usage
    known = (instance.instance, instance.state, instance.restarts, instance.pid, instance.address)
    stored = sum(each["used"] for each in usage.partitions.values()) if usage and usage.partitions else None
    amounts = (usage.ram, stored, usage.uploaded, usage.downloaded) if usage else [None] * 4
    return [
        *(instance.codename or instance.item, instance.version, short_subject(instance.subject)),
        *("-" if each is None else str(each) for each in known),
        _percent(usage.cpu if usage else None),
        *map(_amount, amounts),
    ]


def _node_facts(usage: ResourceUsage) -> Iterator[tuple[str, str]]:
    yield "CPU", f"{_percent(usage.cpu)} of one core"
    yield "RAM", _amount(usage.ram)
    yield "Upload", f"{_amount(usage.upload_rate)} a second, {size(usage.uploaded)} in all"
    yield "Download", f"{_amount(usage.download_rate)} a second, {size(usage.downloaded)} in all"
    yield from ((name, f"{size(each['used'])} of {size(each['total'])}") for name, each in usage.partitions.items())


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}%"


def _amount(value: float | None) -> str:
    return "-" if value is None else size(value)


@click.command(short_help="Show what an instance has written.")
@_instance_arguments
@click.option("-f", "--follow", is_flag=True, help="Go on with new lines, until Ctrl-C.")
@click.option("-n", "--tail", type=click.IntRange(0), metavar="N", help="Only the last N lines.")
@click.option("-t", "--timestamps", is_flag=True, help="Put the time before each line.")
@click.option("--json", "as_json", is_flag=True, help="Print each line as a JSON object.")
@pass_store
def logs(store: Store, /, name: str, timestamps: bool, as_json: bool, **options: Any) -> None:
    """Show an instance's standard output and error, across its restarts and versions.

    An INSTANCE is an item's name or codename.

    \b
    Example:
      ocistore logs app -f
    """
    for line in store.logs(name, **options):
        if as_json:
            print(json.dumps(line, default=plain))
        else:
            say(f"{line.time.isoformat(timespec='milliseconds')} " * timestamps + line.text.expandtabs())
        if options["follow"]:
            sys.stdout.flush()


@click.command(short_help="Have the agent start an instance anew.")
@_instance_arguments
@json_option
@pass_store
def restart(store: Store, /, name: str, as_json: bool, **options: Any) -> None:
    """Stop an instance and start it again, even one that has failed for good.

    \b
    Example:
      ocistore restart app --instance 1
    """
    found = store.restart(name, **options)
    report(
        found, as_json, [f"{found.item} is {found.state}: {found.error}" if found.error else f"Restarted {found.item}"]
    )


@click.command("exec", short_help="Run a command in an instance.")
@_instance_arguments
@click.argument("command", metavar="-- COMMAND...", nargs=-1)
@pass_store
def exec_(store: Store, /, name: str, command: tuple[str, ...], **options: Any) -> int:
    """Run COMMAND in an instance's container, as its user and within its limits. Exits as the command did.

    \b
    Example:
      ocistore exec app -- sh
    """
    return store.exec(name, command, **options)


@click.command(short_help="List the agent's alerts.")
@json_option
@pass_store
def alerts(store: Store, as_json: bool) -> None:
    """List what has failed since the boot, and what the alert rules have found, the oldest first.

    \b
    Example:
      ocistore alerts
    """
    found = store.alerts()
    rows = [
        (ago(each.time), "raised" if each.raised else "fell" if each.fell_at else "event", each.message)
        for each in found
    ]
    report(found, as_json, table([("WHEN", "STATE", "ALERT"), *rows]) if rows else ["No alerts"])


COMMANDS = enrol, agent, ps, logs, restart, exec_, alerts
