"""Lists what programs may rely on, one line each. Run it to see the lines to add to surface.txt."""

import dataclasses
import inspect

import click

import ocistore
from ocistore.cli import ocistore as command_line
from ocistore.cli.group import ALIASES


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


def surface():
    return [*python_names(), *flags(), *(f"ocistore {alias} is {name}" for alias, name in ALIASES.items())]


if __name__ == "__main__":
    print("\n".join(surface()))
