"""Commands that hand an item to a container runtime."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ocistore.cli.options import item_argument, json_option, pass_store
from ocistore.cli.output import report

if TYPE_CHECKING:
    from ocistore.api.store import Store

F = TypeVar("F", bound=Callable[..., Any])

_FILE = click.Path(readable=False)
_directory = click.argument("directory", metavar="DIR", type=_FILE)


def _usual_network() -> str:
    return "bridge" if click.get_current_context().params.get("ports") else "none"


def _launch_options(command: F) -> F:
    for add in reversed(
        [
            click.argument("command", metavar="[-- COMMAND...]", nargs=-1),
            click.option(
                "--engine", type=click.Choice(["auto", "kernel", "fuse"]), default="auto", help="What serves the files."
            ),
            click.option("--read-only", is_flag=True, help="Give the rootfs no writable layer."),
            click.option("--subject", default="default", metavar="ID", help="Whose instance it is."),
            click.option("--instance", default=0, metavar="INDEX", help="Which of the subject's instances it is."),
            click.option("--runtime", metavar="NAME", help="A runtime, in place of the item's own list."),
            click.option(
                "--network",
                default=_usual_network,
                metavar="none|bridge|host|PATH",
                help="PATH is a network namespace.",
            ),
            click.option(
                "-p",
                "--publish",
                "ports",
                multiple=True,
                is_eager=True,
                metavar="HOST:PORT",
                help="Lead a port of the host to it.",
            ),
            click.option("-e", "--env", multiple=True, metavar="NAME[=VALUE]", help="A variable; with no value, ours."),
            click.option(
                "--env-file", "env_files", multiple=True, type=_FILE, metavar="FILE", help="Variables, one to a line."
            ),
            click.option(
                "-v", "--volume", "volumes", multiple=True, metavar="HOST:PATH[:ro]", help="Share a host path."
            ),
            click.option("-u", "--user", metavar="USER[:GROUP]", help="Who runs it, if not the image's user."),
            click.option("-w", "--workdir", metavar="PATH", help="Where it starts, if not where the image says."),
            click.option(
                "--entrypoint", metavar="PROGRAM", help="In place of the image's; a JSON list adds arguments."
            ),
            click.option("--keep-entrypoint", is_flag=True, help="Give COMMAND to the image's entrypoint."),
            click.option("--hostname", metavar="NAME", help="The container's host name."),
            click.option("--seccomp", metavar="default|unconfined|FILE", help="Which system calls it may make."),
            click.option("--verify", is_flag=True, help="Hash every file first, and refuse a damaged item."),
        ]
    ):
        command = add(command)
    return command


@click.command(short_help="Run a container from an item.")
@item_argument("item")
@_launch_options
@pass_store
def run(store: Store, /, item: str, command: tuple[str, ...], **options: Any) -> int:
    """Prepare ITEM, run it in the foreground with its limits, and release it. Exits as the container did.

    COMMAND replaces the image's entrypoint and cmd. If it starts with a dash, it goes to the entrypoint.

    \b
    Examples:
      ocistore run app:1.0 -- --port 8080
      ocistore run postgres:15 -e POSTGRES_PASSWORD --volume /srv/db:/var/lib/postgresql/data
      ocistore run nginx:1 -p 8080:80
      ocistore run debian:12 -- cat /etc/debian_version
    """
    return store.run(item, command, **options)


@click.command(short_help="Make a directory a runtime bundle.")
@item_argument("item")
@_directory
@_launch_options
@json_option
@pass_store
def prepare(
    store: Store, /, item: str, directory: str, command: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """Make DIR an OCI runtime bundle, with a config.json and a mounted rootfs. It holds ITEM until it is released.

    \b
    Example:
      ocistore prepare app:1.0 /run/app --subject fleet --instance 0
      runc run --bundle /run/app app
    """
    bundle = store.prepare(item, directory, command, **options)
    report(bundle, as_json, [f"Prepared {bundle.item} in {bundle.directory} ({bundle.engine} engine)"])


@click.command()
@_directory
@json_option
@pass_store
def release(store: Store, directory: str, as_json: bool) -> None:
    """Undo prepare. Storage and state are kept.

    \b
    Example:
      ocistore release /run/app
    """
    store.release(directory)
    report({"directory": directory}, as_json, [f"Released {directory}"])


COMMANDS = run, prepare, release
