"""What the fleet's commands share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import click

from ocistore.cli.options import global_options
from ocistore.cli.output import TerminalProgress, ago, report, table
from ocistore.errors import FormatError, UsageError
from ocistore.fleet.directory import FleetDirectory
from ocistore.spec.duration import parse_duration

if TYPE_CHECKING:
    from ocistore.fleet.client.session import Session

P = ParamSpec("P")
T = TypeVar("T")
Json = dict[str, Any]


def fleet_options() -> Json:
    context = click.get_current_context()
    while "credential" not in context.params and context.parent:
        context = context.parent
    return context.params


def fleet_directory() -> FleetDirectory:
    return FleetDirectory(fleet_options()["directory"])


def pass_session(command: Callable[Concatenate[Session, P], T]) -> Callable[P, T]:
    @functools.wraps(command)
    def run(*arguments: P.args, **named: P.kwargs) -> T:
        from ocistore.fleet.client.session import Session

        options = fleet_options()
        progress = TerminalProgress(quiet=global_options()["quiet"], verbose=global_options()["verbose"])
        with Session(fleet_directory(), options["server"], options["credential"], progress) as session:
            return command(session, *arguments, **named)

    return run


def duration_option(flag: str, text: str, **options: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    def seconds(_context: click.Context, _parameter: click.Parameter, value: str | None) -> float | None:
        try:
            return None if value is None else parse_duration(value)
        except FormatError as error:
            raise UsageError(f"{flag}: {error}") from None

    return click.option(flag, metavar="DURATION", callback=seconds, help=text, **options)


def most_option(default: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    return click.option(
        "-n",
        "most",
        type=click.IntRange(1),
        default=default,
        metavar="N",
        help=f"Only the latest N; {default} by default.",
    )


def report_list(
    found: list[Json], as_json: bool, heads: str, row: Callable[[Json], Sequence[object]], nothing: str
) -> None:
    report(found, as_json, list_table(heads, map(row, found)) if found else [nothing])


def list_table(heads: str, rows: Iterable[Iterable[object]]) -> Iterator[str]:
    """`heads` are the columns' names, with commas between them."""
    return table([heads.split(","), *(["-" if cell in (None, "") else str(cell) for cell in row] for row in rows)])


def when(stamp: str | None) -> str:
    return ago(datetime.fromisoformat(stamp)) if stamp else "never"


def batch_words(state: str) -> str:
    return state.removeprefix("STATE_").replace("_", " ").lower()
