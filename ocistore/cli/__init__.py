"""The command line: parse arguments, call one method of the API, print."""

import importlib
import io
import os
import signal
import sys
from typing import NoReturn

import click

from ocistore.cli.group import ocistore
from ocistore.cli.output import complain
from ocistore.collector import collect_rarely
from ocistore.errors import OcistoreError, system_errors


class _Terminated(KeyboardInterrupt):
    """The interruption by SIGTERM or SIGHUP, which clean up as Ctrl-C does. Its argument is the signal."""


def main() -> NoReturn:
    collect_rarely()
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A device's locale may be plain ASCII.
    if is_completing := "_OCISTORE_COMPLETE" in os.environ:
        importlib.import_module("ocistore.cli.completion")
    try:
        with system_errors():
            code = ocistore.main(prog_name="ocistore", standalone_mode=False)
            sys.stdout.flush()
    except OcistoreError as error:
        complain(str(error))
        code = error.exit_code
    except click.ClickException as error:
        error.show()
        _hint(error)
        code = error.exit_code
    except (click.Abort, KeyboardInterrupt) as error:
        cause = error.__cause__ or error
        _die_of(cause.args[0] if isinstance(cause, _Terminated) else signal.SIGINT)
    except BrokenPipeError:
        _die_of(signal.SIGPIPE)
    except SystemExit:  # click exits by itself only after completing, or on a closed pipe.
        if not is_completing:
            _die_of(signal.SIGPIPE)
        raise
    sys.exit(code)


def _hint(error: click.ClickException) -> None:
    if isinstance(error, click.NoSuchOption) and error.ctx:
        if any(error.option_name in option.opts for option in ocistore.params):
            complain(f"{error.option_name} goes before the command")
        elif error.ctx.command.name in ("run", "prepare", "exec"):
            complain("put the container's command after --. A terminal is passed on with no flag")


def _terminate(number: int, _frame: object) -> NoReturn:
    raise _Terminated(number)


def _die_of(number: int) -> NoReturn:
    """End as the signal would have ended us, so that a shell's loop or pipeline sees why."""
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    os._exit(128 + number)
