"""The command line: parse arguments, call one method of the API, print."""

import os
import signal
import sys
from typing import NoReturn

import click

from ocistore.cli import delivery, deltas, items, mounts, runtimes, space, unit_config
from ocistore.cli.group import ocistore
from ocistore.cli.output import complain
from ocistore.errors import OcistoreError, system_errors

for _module in (items, mounts, runtimes, space, deltas, delivery, unit_config):
    for _command in _module.COMMANDS:
        ocistore.add_command(_command)


class _Terminated(KeyboardInterrupt):
    """SIGTERM cleans up as Ctrl-C does."""


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, _terminate)
    try:
        with system_errors():
            code = ocistore.main(prog_name="ocistore", standalone_mode=False)
            sys.stdout.flush()
    except OcistoreError as error:
        complain(str(error))
        code = error.exit_code
    except click.ClickException as error:
        error.show()
        code = error.exit_code
    except (click.Abort, KeyboardInterrupt) as error:
        _die_of(signal.SIGTERM if isinstance(error.__cause__ or error, _Terminated) else signal.SIGINT)
    except BrokenPipeError:
        _die_of(signal.SIGPIPE)
    sys.exit(code)


def _terminate(*_frame: object) -> NoReturn:
    raise _Terminated


def _die_of(number: signal.Signals) -> NoReturn:
    """End as the signal would have ended us, so that a shell's loop or pipeline sees why."""
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    os._exit(128 + number)
