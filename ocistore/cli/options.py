"""The options and arguments that several commands share."""

import functools
import os
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import click

import ocistore as api
from ocistore.cli.output import TerminalProgress
from ocistore.errors import OcistoreError

P = ParamSpec("P")
T = TypeVar("T")


def global_options() -> dict[str, Any]:
    return click.get_current_context().find_root().params


def pass_store(command: Callable[Concatenate["api.Store", P], T]) -> Callable[P, T]:
    @functools.wraps(command)
    def run(*arguments: P.args, **named: P.kwargs) -> T:
        options = global_options()
        progress = TerminalProgress(quiet=options["quiet"], verbose=options["verbose"])
        with api.Store(options["root"], config=options["config"], progress=progress) as store:
            return command(store, *arguments, **named)

    return run


def complete_item(context: click.Context, _parameter: click.Parameter, start: str) -> list[str]:
    options = context.find_root().params
    try:
        with api.Store(options.get("root"), config=options.get("config")) as store:
            items = store.items() if os.path.isdir(store.root) else []  # Pressing Tab must not make a store.
        return [str(item) for item in items if str(item).startswith(start)]
    except OcistoreError:
        return []


def access_options(command: Callable[P, T]) -> Callable[P, T]:
    for add in (
        click.option("--authfile", type=click.Path(), metavar="FILE", help="Credentials, if not podman's or Docker's."),
        click.option(
            "--cert-dir", type=click.Path(), metavar="DIR", help="CAs (*.crt), and a client's *.cert and *.key."
        ),
        click.option(
            "--tls-verify", default=True, type=bool, metavar="BOOL", help="false: trust any server, and allow HTTP."
        ),
    ):
        command = add(command)
    return command


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
item_argument = functools.partial(click.argument, shell_complete=complete_item)
platform_option = click.option("--platform", metavar="OS/ARCH[/VARIANT]", help="Which of the item's platforms to take.")
