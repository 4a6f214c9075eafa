"""The command that simulates units."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.fleet.common import duration_option, pass_session
from ocistore.cli.options import json_option
from ocistore.cli.output import plural, report
from ocistore.spec.platform import Platform

if TYPE_CHECKING:
    from ocistore.fleet.client.session import Session

_share: dict[str, Any] = {"type": click.FloatRange(0, 1), "default": 0.0, "metavar": "SHARE"}


@click.command(short_help="Run light units, to rehearse a campaign.")
@click.argument("units", metavar="N", type=click.IntRange(1, 1_000_000))
@click.option("--slow", **_share, help="Of the units that take --slow-time for an update.")
@click.option("--offline", **_share, help="Of those that connect once, and then stay away.")
@click.option("--failing", **_share, help="Of those on which each new version fails.")
@duration_option("--update-time", "About how long an update takes; 2s by default.", default="2s")
@duration_option("--slow-time", "And on a slow unit; 2m.", default="2m")
@duration_option("--period", "How often each reports its usage; 1m.", default="1m")
@duration_option("--duration", "End after this long; by default at Ctrl-C.")
@click.option(
    "--arch", "architecture", default=Platform.host().architecture, metavar="ARCH", help="This machine's by default."
)
@click.option("--prefix", default="sim", metavar="TEXT", help="Of their ids; sim by default.")
@click.option("--seed", default=0, metavar="N", help="Decides which units are slow, offline or failing.")
@click.option("--keep", is_flag=True, help="Do not delete them at the end.")
@json_option
@pass_session
def simulate(session: Session, /, as_json: bool, **options: Any) -> None:
    """Enrol N units in the set `simulated`, and keep their links until Ctrl-C. They download and run nothing.

    Each has at once what its first desired status says. They count in any campaign for `all`, so rehearse on a server
    that has no real units.

    \b
    Example:
      ocistore fleet simulate 1000 --slow 0.05 --offline 0.1 --failing 0.02
    """
    from ocistore.fleet.simulation import simulation

    found = simulation.simulate(session, simulation.SimulationOptions(**options))
    report(found._asdict(), as_json, [f"Simulated {plural(found.units, 'unit')}, of which {found.online} were online"])


COMMANDS = (simulate,)
