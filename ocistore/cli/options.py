"""The options and arguments that several commands share."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any, Concatenate, ParamSpec, TypeVar

import click

import ocistore as api
from ocistore.cli.output import TerminalProgress
from ocistore.errors import OcistoreError

P = ParamSpec("P")
T = TypeVar("T")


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
    return _complete(context, start, lambda store: map(str, store.items()))


def complete_instance(context: click.Context, _parameter: click.Parameter, start: str) -> list[str]:
    return _complete(context, start, lambda store: (each.codename or each.item for each in store.instances()))


def _complete(context: click.Context, start: str, names: Callable[["api.Store"], Iterable[str]]) -> list[str]:
    options = context.find_root().params
    try:
        with api.Store(options.get("root"), config=options.get("config")) as store:
            found = names(store) if os.path.isdir(store.root) else ()  # Pressing Tab must not make a store.
            return [name for name in dict.fromkeys(found) if name.startswith(start)]
    except OcistoreError:
        return []


def key_options(command: Callable[P, T]) -> Callable[P, T]:
    for flag, text in (
        ("--cert", "The unit's certificate."),
        ("--key", "The unit's private key."),
        ("--ca", "The unit's CA, which signatures must lead to."),
    ):
        command = click.option(flag, type=click.Path(readable=False), metavar="PEM", help=text)(command)
    return command


def image_key_options(command: Callable[P, T]) -> Callable[P, T]:
    for names, metavar, text in (
        (("--decryption-key", "decryption_keys"), "PEM", "A private key for encrypted layers."),
        (("--policy",), "FILE", "A containers-policy.json that the image must meet."),
        (("--verify-key", "verify_keys"), "PEM", "Require a cosign signature by this key; by any, if repeated."),
    ):
        add = click.option(*names, multiple=len(names) > 1, type=click.Path(readable=False), metavar=metavar, help=text)
        command = add(command)
    return command


def tls_options(command: Callable[P, T]) -> Callable[P, T]:
    for add in (
        click.option(
            "--cert-dir", type=click.Path(), metavar="DIR", help="CAs (*.crt), and a client's *.cert and *.key."
        ),
        click.option(
            "--tls-verify", default=True, type=bool, metavar="BOOL", help="false: trust any server, and allow HTTP."
        ),
    ):
        command = add(command)
    return command


def access_options(command: Callable[P, T]) -> Callable[P, T]:
    text = "Credentials, if not podman's or Docker's."
    return tls_options(click.option("--authfile", type=click.Path(), metavar="FILE", help=text)(command))


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
item_argument = functools.partial(click.argument, shell_complete=complete_item)
platform_option = click.option("--platform", metavar="OS/ARCH[/VARIANT]", help="Which of the item's platforms to take.")
