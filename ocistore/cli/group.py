"""The `ocistore` command itself, and what its subcommands share."""

import functools
import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar

import click

import ocistore as api
from ocistore.cli.output import TerminalProgress
from ocistore.errors import OcistoreError
from ocistore.version import VERSION

P = ParamSpec("P")
T = TypeVar("T")

ALIASES = {"pull": "import", "push": "export"}


_MODULES = "items", "mounts", "runtimes", "space", "deltas", "delivery", "unit_config", "system"


class _Group(click.Group):
    """Loads its modules only as far as the command that is asked for."""

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = ALIASES.get(cmd_name, cmd_name)
        return next((command for command in self._load() if command.name == name), None)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [str(command.name) for command in self._load()]

    def _load(self) -> Iterator[click.Command]:
        for module in _MODULES:
            for command in importlib.import_module(f"ocistore.cli.{module}").COMMANDS:
                self.add_command(command)
                yield command


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option("--root", type=click.Path(), metavar="DIR", help="The store.  [env: OCISTORE_ROOT]")
@click.option("--config", type=click.Path(), metavar="FILE", help="The settings.  [env: OCISTORE_CONFIG]")
@click.option("-v", "--verbose", is_flag=True, help="Say more about what is being done.")
@click.option("-q", "--quiet", is_flag=True, help="Print only results and errors.")
@click.version_option(VERSION, message="ocistore %(version)s")
def ocistore(**_options: object) -> None:
    """Store OCI images and firmware on an edge device, each file once, and show them read-only.

    An ITEM is NAME:VERSION, or NAME when that has only one version.

    \b
    Example:
      ocistore import oci:./debian:12 debian:12
      ocistore mount
      ls /var/aos/images/items/debian/12/rootfs

    \b
    Exit codes: 1 failed, 2 usage, 3 not found, 4 digest or signature mismatch,
    5 no space, 6 in use or wrong state.
    """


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
