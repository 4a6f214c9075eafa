"""Commands that keep and forget a registry's credentials."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.options import access_options, json_option, pass_store
from ocistore.cli.output import report
from ocistore.errors import UsageError

if TYPE_CHECKING:
    from ocistore.api.store import Store


@click.command(short_help="Check and keep a registry's credentials.")
@click.argument("registry", default="docker.io")
@click.option("-u", "--username", metavar="NAME", help="Asked for if it is left out.")
@click.option("-p", "--password", metavar="SECRET", help="Other users can see this; prefer --password-stdin.")
@click.option("--password-stdin", is_flag=True, help="Read the password from standard input.")
@access_options
@json_option
@pass_store
def login(
    store: Store,
    /,
    registry: str,
    username: str | None,
    password: str | None,
    password_stdin: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Check a name and a password with REGISTRY, and keep them where podman and skopeo find them too.

    \b
    Example:
      ocistore login registry.example.com --username fleet --password-stdin < token
    """
    if password_stdin:
        if password is not None or not username:
            raise UsageError("--password-stdin needs --username, and no --password")
        from ocistore.spec.fields import read_document
        from ocistore.spec.pem import text_of

        password = text_of(read_document("-", "the password")).rstrip("\r\n")
    if (not username or password is None) and not sys.stdin.isatty():
        raise UsageError("there is no terminal to ask on; pass --username and --password-stdin")
    username = username or click.prompt("Username", err=True)
    password = click.prompt("Password", hide_input=True, err=True) if password is None else password
    kept = store.login(registry, str(username), str(password), **options)
    report(kept, as_json, [f"Logged in to {kept.registry}; the credentials are in {kept.kept_in}"])


@click.command(short_help="Forget a registry's credentials.")
@click.argument("registry", required=False)
@click.option("-a", "--all", "of_all", is_flag=True, help="Those of every registry.")
@click.option("--authfile", type=click.Path(), metavar="FILE", help="Where they are, if not where login puts them.")
@json_option
@pass_store
def logout(store: Store, registry: str | None, of_all: bool, authfile: str | None, as_json: bool) -> None:
    """Forget the credentials for REGISTRY, which defaults to docker.io.

    \b
    Example:
      ocistore logout registry.example.com
    """
    if registry and of_all:
        raise UsageError("name a registry or pass --all, not both")
    forgotten = store.logout(None if of_all else registry or "docker.io", authfile=authfile)
    report(forgotten, as_json, [f"Logged out of {each.registry}" for each in forgotten] or ["Logged in nowhere"])


COMMANDS = login, logout
