"""The `fleet` command, and those below it."""

import click

from ocistore.cli.fleet import access, campaigns, groups, serving, shipping, simulating, units
from ocistore.cli.sections import SectionedGroup

_SECTIONS = {
    "Ship a version": "upload approve reject roll-out pause resume stop",
    "See how it goes": "login units campaigns items batches bundles alerts logs audit",
    "Say what units run": "assign unassign set subject unit-config env state",
    "Let units and people in": "token tokens unit user",
    "Run the server": "serve backup restore simulate",
}


@click.group(cls=SectionedGroup, sections=_SECTIONS, short_help="Serve a fleet, and ship updates to it.")
@click.option(
    "--dir", "directory", type=click.Path(), metavar="DIR", help="The server's directory.  [env: OCISTORE_FLEET_DIR]"
)
@click.option(
    "--server",
    envvar="OCISTORE_FLEET_SERVER",
    metavar="URL",
    help="The server, if it is not the credential's.  [env: OCISTORE_FLEET_SERVER]",
)
@click.option(
    "--credential",
    type=click.Path(),
    envvar="OCISTORE_FLEET_CREDENTIAL",
    metavar="FILE",
    help="Yours; by default the admin's, in DIR.  [env: OCISTORE_FLEET_CREDENTIAL]",
)
def fleet(**_options: object) -> None:
    """Run a fleet's server, and work with it.

    \b
    Example:
      ocistore fleet serve --host fleet.example.com
      ocistore fleet token
      ocistore fleet upload docker://ghcr.io/me/app:1.1.0 --assign all
      ocistore fleet approve app:1.1.0
      ocistore fleet roll-out app:1.1.0 --watch
    """


for _module in (serving, access, shipping, campaigns, units, groups, simulating):
    for _command in _module.COMMANDS:
        fleet.add_command(_command)

COMMANDS = (fleet,)
