"""Lists what programs may rely on, one line each. Run it to see the lines to add to surface.txt."""

import dataclasses
import inspect

import click

import ocistore
from ocistore.cli import ocistore as command_line
from ocistore.cli.group import ALIASES
from ocistore.fleet.application import ROUTES
from ocistore.fleet.routes import uploads
from ocistore.fleet.web.openapi import describe


def python_names():
    for name in ocistore.__all__:
        value = getattr(ocistore, name)
        yield f"ocistore.{name}" + (f" exits {value.exit_code}" if hasattr(value, "exit_code") else "")
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
        elif value in (ocistore.Store, ocistore.Progress):
            for method, function in inspect.getmembers(value):
                if not method.startswith("_") or (method == "__init__" and inspect.isfunction(function)):
                    yield f"{name}.{method}"
                    yield from (f"{name}.{method}({each})" for each in _parameters(function))


def _parameters(function):
    for position, each in enumerate(inspect.signature(function).parameters.values() if callable(function) else ()):
        place = {each.POSITIONAL_OR_KEYWORD: f"{position}: ", each.VAR_POSITIONAL: "*"}.get(each.kind, "")
        default = "" if each.default is each.empty else "=..." if callable(each.default) else f"={each.default!r}"
        if position:
            yield place + each.name + default


def flags(command=command_line, path="ocistore"):
    yield path
    for parameter in command.params:
        choices = getattr(parameter.type, "choices", None) or [""]
        names = parameter.opts if isinstance(parameter, click.Option) else [parameter.name.upper()]
        yield from (f"{path} {name} {choice}".rstrip() for name in names for choice in choices)
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from flags(command.get_command(None, name), f"{path} {name}")


def routes():
    """Those of a fleet's API, each with its status, and with the names that its query and its body may have."""
    for path, operations in describe(ROUTES, uploads.PATH)["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield f"{route} answers {min(operation['responses'])}"
            yield from (f"{route} ?{each['name']}" for each in operation.get("parameters", ()) if each["in"] == "query")
            for body in operation.get("requestBody", {}).get("content", {}).values():
                yield from (f"{route} {name}" for name in body["schema"].get("properties", ()))


def surface():
    aliases = (f"ocistore {alias} is {name}" for alias, name in ALIASES.items())
    return [*python_names(), *flags(), *aliases, *routes()]


if __name__ == "__main__":
    print("\n".join(surface()))
