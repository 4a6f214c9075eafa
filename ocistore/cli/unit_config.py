"""Commands about the unit configuration."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from ocistore.cli.options import json_option, pass_store
from ocistore.cli.output import report, table

if TYPE_CHECKING:
    from ocistore.api.store import Store
    from ocistore.api.values import UnitConfig


@click.group("unit-config")
def unit_config() -> None:
    """Install or show the unit configuration.

    \b
    Examples:
      ocistore unit-config set unit.json
      ocistore unit-config show --node-id gpu-node-1 --node-type compute
    """


@unit_config.command("set")
@click.argument("file", type=click.Path(readable=False))
@json_option
@pass_store
def set_(store: Store, file: str, as_json: bool) -> None:
    """Install FILE, whose version must be higher than the installed one."""
    config = store.set_unit_config(file)
    report(config, as_json, [f"Installed the unit configuration {config.version}"])


@unit_config.command()
@click.option("--node-id", "--node", metavar="ID", help="A node other than this one.")
@click.option("--node-type", metavar="TYPE", help="That node's type.")
@json_option
@pass_store
def show(store: Store, node_id: str | None, node_type: str | None, as_json: bool) -> None:
    """Show its state, and what it says for a node."""
    config = store.unit_config(node_id=node_id, node_type=node_type)
    report(config, as_json, table(_facts(config)))


def _facts(config: UnitConfig) -> Iterator[tuple[str, str]]:
    yield "State", f"{config.state}: {config.error}" if config.error else config.state
    yield "Version", config.version or "-"
    yield "Node", config.node_id or "-"
    yield "Node type", config.node_type or "-"
    yield "Labels", ", ".join(config.labels) or "-"
    yield "Priority", str(config.priority)
    yield "Ratios", ", ".join(f"{name} {ratio:g}%" for name, ratio in config.resource_ratios.items()) or "-"
    for name, rule in config.alert_rules.items():
        yield f"Alert on {name}", json.dumps(rule)


COMMANDS = (unit_config,)
