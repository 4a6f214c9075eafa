"""The commands that run on the server's machine, and need its libraries."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from ocistore.cli.fleet.common import duration_option, fleet_directory
from ocistore.cli.options import global_options, json_option
from ocistore.cli.output import plural, report
from ocistore.errors import OcistoreError


@contextmanager
def _needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        extras = {"psycopg": "fleet,postgres", "boto3": "fleet,s3"}.get(error.name or "", "fleet")
        raise OcistoreError(f"the server needs {error.name}; install it with: pip install '.[{extras}]'") from None


_database_option = click.option(
    "--database",
    envvar="OCISTORE_FLEET_DATABASE",
    metavar="URL",
    help="postgresql://USER@HOST/NAME; at first SQLite, in DIR.  [env: OCISTORE_FLEET_DATABASE]",
)
_blobs_option = click.option("--blobs", metavar="DIR|s3://BUCKET/PREFIX", help="Where the blobs are; at first in DIR.")


@click.command(short_help="Be the fleet's server.")
@click.option("--host", metavar="NAME[:PORT]", help="Where units and users find it; localhost at first.")
@click.option(
    "--listen", metavar="ADDRESS:PORT", help="By default port 10000: on loopback for localhost, else on all addresses."
)
@_database_option
@_blobs_option
@click.option("--balancer", metavar="NETWORK", help="Where a load balancer's connections come from.")
@click.option("--blob-url", metavar="URL", help="Where units fetch blobs, if a CDN serves /blobs/.")
@duration_option("--certificate-life", "Of new certificates; 365d at first.")
@duration_option("--keep-monitoring", "For how long units' usage is kept; 1d at first.")
@duration_option("--keep-alerts", "For how long their alerts and logs are; 30d at first.")
@click.option("--verify-key", metavar="PEM", help="Take only uploads that cosign has signed with a key in this file.")
@click.option("--policy", metavar="FILE", help="A containers-policy.json that uploads must meet.")
def serve(**options: Any) -> None:
    """Serve the API, the dashboard, the units' links and their blobs, on one TLS port, until SIGTERM or Ctrl-C.

    The first start makes the CAs, the database and the admin's credential. A flag that is left out stays as it was
    at the last start.

    \b
    Example:
      ocistore fleet serve --host fleet.example.com
    """
    from ocistore.cli.log import log_to_stderr
    from ocistore.linux.systemd import take_notifier

    log_to_stderr()
    with _needing_the_extra():
        from ocistore.fleet import server

        server.serve(fleet_directory(), take_notifier(), config=global_options()["config"] or "", **options)


@click.command(short_help="Write the whole fleet to one file.")
@click.argument("file", type=click.Path())
@json_option
def backup(file: str, as_json: bool) -> None:
    """Write the keys, the database and the blobs to FILE, while the server runs or not. Keep FILE secret.

    \b
    Example:
      ocistore fleet backup fleet.tar
    """
    with _needing_the_extra():
        from ocistore.fleet.backup import back_up

        found = back_up(fleet_directory(), file)
    report(
        found._asdict(),
        as_json,
        [f"Wrote {plural(found.units, 'unit')} and {plural(found.versions, 'version')} to {file}"],
    )


@click.command(short_help="Bring a fleet back from a backup.")
@click.argument("file", type=click.Path())
@click.option("--force", is_flag=True, help="Even in place of another fleet that has units.")
@_database_option
@_blobs_option
@json_option
def restore(file: str, as_json: bool, **options: Any) -> None:
    """Put the fleet of a backup in DIR. A server that runs there goes on with it.

    \b
    Examples:
      ocistore fleet restore fleet.tar
      ocistore fleet restore fleet.tar --database postgresql://fleet@db/fleet --blobs s3://fleet/blobs
    """
    with _needing_the_extra():
        from ocistore.fleet import backup

        found = backup.restore(fleet_directory(), file, **options)
    report(
        found._asdict(), as_json, [f"Restored {plural(found.units, 'unit')} and {plural(found.versions, 'version')}"]
    )


COMMANDS = serve, backup, restore
