"""The `ocistore` command itself."""

import importlib
from collections.abc import Iterator

import click

from ocistore.cli.sections import SectionedGroup
from ocistore.version import VERSION

ALIASES = {"pull": "import", "push": "export"}


_MODULES = (
    "items",
    "mounts",
    "runtimes",
    "space",
    "deltas",
    "registries",
    "delivery",
    "agent",
    "containerd",
    "unit_config",
    "system",
    "fleet",
)

_SECTIONS = {
    "Install items, and look at them": "import ls inspect diff tag login logout",
    "Use them": "run mount umount prepare release containerd",
    "Keep the store small and whole": "df gc rm retire pin unpin verify upgrade",
    "Let a device run by itself": "apply status agent ps logs exec restart alerts enrol",
    "Ship updates": "export delta publish fleet",
    "Set a machine up": "install-units unit-config completion",
}


class _Group(SectionedGroup):
    """A group that loads its modules only as far as the command that is asked for."""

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


@click.group(
    cls=_Group, sections=_SECTIONS, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.option("--root", type=click.Path(), metavar="DIR", help="The store.  [env: OCISTORE_ROOT]")
@click.option("--config", type=click.Path(), metavar="FILE", help="The settings.  [env: OCISTORE_CONFIG]")
@click.option("-v", "--verbose", is_flag=True, help="Say more about what is being done.")
@click.option("-q", "--quiet", is_flag=True, help="Print only results and errors.")
@click.version_option(VERSION, message="ocistore %(version)s")
def ocistore(**_options: object) -> None:
    """Store OCI images and firmware on an edge device, each file once, and show them read-only.

    An ITEM is NAME:VERSION, or NAME when that has only one version or a latest.

    \b
    Example:
      ocistore import oci:./debian:12 debian:12
      ocistore mount
      ls /var/aos/images/items/debian/12/rootfs

    \b
    Exit codes: 1 failed, 2 usage, 3 not found, 4 digest or signature mismatch,
    5 no space, 6 in use or wrong state.
    """
