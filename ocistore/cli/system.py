"""Commands that fit ocistore into a system: its systemd units, and shell completion."""

import click

from ocistore.cli.options import json_option
from ocistore.cli.output import report


@click.command("install-units", short_help="Write the systemd units.")
@click.argument("directory", metavar="[DIR]", default="/etc/systemd/system", type=click.Path(readable=False))
@json_option
def install_units(directory: str, as_json: bool) -> None:
    """Write the units of the mount, the agent, the snapshotter and the fleet server, and one that runs an item.

    DIR defaults to /etc/systemd/system. None is enabled.

    \b
    Example:
      ocistore install-units && systemctl enable --now ocistore
    """
    from ocistore.cli.systemd_units import write_units

    paths = write_units(directory)
    report(paths, as_json, (f"Wrote {path}" for path in paths))


@click.command(short_help="Print the script for shell completion.")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands, flags and item names.

    \b
    Example:
      ocistore completion bash > /etc/bash_completion.d/ocistore
    """
    from ocistore.cli.completion import script

    print(script(click.get_current_context().find_root().command, shell))


COMMANDS = install_units, completion
