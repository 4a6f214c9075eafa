"""The commands about tokens, users and the audit log."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.fleet.common import Json, duration_option, most_option, pass_session, report_list
from ocistore.cli.options import json_option
from ocistore.cli.output import report
from ocistore.errors import StateError, UsageError, quoted
from ocistore.spec.names import UNIT_OR_USER

if TYPE_CHECKING:
    from ocistore.fleet.client.session import Session

_ROLES = click.Choice(["admin", "operator", "publisher", "viewer"])
_output_option = click.option(
    "-o", "--output", type=click.Path(), metavar="FILE", help="The credential to write; NAME.p12 by default."
)


@click.command(short_help="Print the command that enrols a unit.")
@duration_option("--valid-for", "For how long units can enrol with it; 24h by default.")
@click.option("--uses", type=click.IntRange(1), metavar="N", help="How many units can; any number by default.")
@click.option("--set", "unit_sets", multiple=True, metavar="SET", help="A unit set that they join.")
@click.option("--model", metavar="NAME", help="Their unit model.")
@json_option
@pass_session
def token(session: Session, /, as_json: bool, **options: Any) -> None:
    """Make a token, and print the command to run on each device. Whoever has it can join the fleet until it expires.

    \b
    Example:
      ocistore fleet token --set lab --uses 10
    """
    made = session.post("tokens", **options)
    report(made, as_json, [made["command"]])


@click.command(short_help="List the tokens, or revoke one.")
@click.option("--revoke", metavar="ID", help="Revoke this one first.")
@json_option
@pass_session
def tokens(session: Session, revoke: str | None, as_json: bool) -> None:
    """List the tokens that have not expired.

    \b
    Example:
      ocistore fleet tokens
    """
    if revoke is not None:
        session.delete("tokens", revoke)
    keys = "id", "created_by", "expires_at", "uses_left"
    report_list(
        session.every("tokens"),
        as_json,
        "ID,MADE BY,EXPIRES,USES LEFT",
        lambda each: [each[key] for key in keys],
        "No tokens",
    )


@click.command(short_help="Print a link that opens the dashboard.")
@json_option
@pass_session
def login(session: Session, as_json: bool) -> None:
    """Print a link that opens the dashboard with your role. It works once, within five minutes.

    \b
    Example:
      xdg-open "$(ocistore fleet login)"
    """
    made = session.post("logins")
    report(made, as_json, [made["url"]])


@click.group(short_help="Add, list and remove users.")
def user() -> None:
    """Work with the users. An admin does all; an operator approves and rolls out; a publisher uploads.

    \b
    Example:
      ocistore fleet user add ci --role publisher
    """


@user.command("add", short_help="Add a user, and write their credential.")
@click.argument("name")
@click.option("--role", type=_ROLES, required=True)
@_output_option
@json_option
@pass_session
def add_user(session: Session, name: str, role: str, output: str | None, as_json: bool) -> None:
    """Add a user. Their credential is all that they need, for --credential or for aos-signer."""
    _write_credential(
        name, output, as_json, lambda request: session.post("users", username=name, role=role, csr=request)
    )


@user.command("renew", short_help="Write a new credential, which ends the old.")
@click.argument("name")
@_output_option
@json_option
@pass_session
def renew_user(session: Session, name: str, output: str | None, as_json: bool) -> None:
    """Write a user a new credential. Their last one stops working."""
    _write_credential(name, output, as_json, lambda request: session.patch("users", name, csr=request), replace=True)


@user.command("role", short_help="Give a user another role.")
@click.argument("name")
@click.argument("role", type=_ROLES)
@json_option
@pass_session
def change_role(session: Session, name: str, role: str, as_json: bool) -> None:
    """Give a user another role. Their credential stays."""
    report(session.patch("users", name, role=role), as_json, [f"{name} is now {role}"])


@user.command("list", short_help="List the users.")
@json_option
@pass_session
def list_users(session: Session, as_json: bool) -> None:
    """List the users."""
    report_list(
        session.every("users"),
        as_json,
        "NAME,ROLE,EXPIRES",
        lambda each: (each["username"], each["role"], each["expires_at"]),
        "No users",
    )


@user.command("remove", short_help="Remove a user.")
@click.argument("name")
@json_option
@pass_session
def remove_user(session: Session, name: str, as_json: bool) -> None:
    """Remove a user. Their credential and their tokens stop working at once."""
    session.delete("users", name)
    report({"removed": name}, as_json, [f"Removed {name}"])


def _write_credential(
    name: str, output: str | None, as_json: bool, certify: Callable[[str], Json], *, replace: bool = False
) -> None:
    """The key is made here, and the server never has it."""
    from cryptography import x509

    from ocistore.crypto.requests import new_key, request_for
    from ocistore.fleet.credentials import Credential

    if not re.fullmatch(UNIT_OR_USER, name):
        raise UsageError(f"{quoted(name)} cannot be a user's name: use up to 64 letters, digits, dots, dashes and @")
    path = output or f"{name}.p12"
    if os.path.lexists(path) and not replace:
        raise StateError(f"{path} is there already; name another file with --output")
    if os.path.isdir(path) or not os.access(os.path.dirname(os.path.abspath(path)), os.W_OK):
        raise UsageError(f"{path} cannot be written; name another file with --output")
    made = certify(request_for(key := new_key(), name))
    certificate, *authorities = x509.load_pem_x509_certificates(made.pop("certificate").encode())
    Credential(key, certificate, authorities).save(path)
    report(
        made | {"credential": os.path.abspath(path)},
        as_json,
        [f"Wrote {path}, the credential of {name} as {made['role']}"],
    )


@click.command(short_help="Show who did what.")
@most_option(50)
@click.option("--search", metavar="TEXT", help="Only the entries that have this.")
@json_option
@pass_session
def audit(session: Session, most: int, search: str | None, as_json: bool) -> None:
    """Show the audit log, the latest first.

    \b
    Example:
      ocistore fleet audit --search app:1.1.0
    """
    found, keys = session.every("audit", most=most, search=search), ("time", "user", "action", "detail")
    report_list(found, as_json, "TIME,WHO,DID,WHAT", lambda each: [each[key] for key in keys], "Nothing")


COMMANDS = token, tokens, login, user, audit
