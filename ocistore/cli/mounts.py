"""Commands that mount and unmount the store."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.options import json_option, pass_store
from ocistore.cli.output import report

if TYPE_CHECKING:
    from ocistore.api.store import Store

_directory = click.argument("directory", metavar="[DIR]", required=False, type=click.Path(readable=False))


@click.command(short_help="Show the store, read-only, at a mount point.")
@_directory
@click.option("--foreground", is_flag=True, help="Stay, and log to standard error, until SIGTERM or Ctrl-C.")
@click.option("--group", metavar="GROUP", help="Let this group's members enter the mount.")
@click.option("--verify-reads", is_flag=True, help="Hash each file when first opened; a damaged one gives EIO.")
@json_option
@pass_store
def mount(store: Store, /, directory: str | None, foreground: bool, as_json: bool, **options: Any) -> None:
    """Show the store read-only at DIR, and return once the mount answers.

    DIR defaults to /var/aos/images for root, and to $XDG_RUNTIME_DIR/ocistore for other users.

    \b
    Examples:
      ocistore mount
      ocistore mount /mnt/images --group adm --foreground
    """

    def announce(point: str) -> None:
        report({"mountPoint": point}, as_json, [f"Mounted on {point}"])
        sys.stdout.flush()

    if foreground:
        from ocistore.cli.log import log_to_stderr
        from ocistore.linux.systemd import take_notifier

        notify_ready = take_notifier()

        def ready(point: str) -> None:
            announce(point)
            notify_ready()

        log_to_stderr()
        store.serve(directory, ready=ready, **options)
    else:
        announce(store.mount(directory, **options))


@click.command()
@_directory
@click.option("--lazy", is_flag=True, help="Detach it even if it is in use; its users may go on.")
@json_option
@pass_store
def umount(store: Store, directory: str | None, lazy: bool, as_json: bool) -> None:
    """End a mount, even one whose daemon was killed.

    \b
    Example:
      ocistore umount
    """
    point = store.unmount(directory, lazy=lazy)
    report({"mountPoint": point}, as_json, [f"Unmounted {point}"])


COMMANDS = mount, umount
