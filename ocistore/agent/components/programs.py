"""Running a program that the settings name for a component."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ocistore.agent.program_error import ProgramError
from ocistore.errors import OcistoreError, quoted
from ocistore.linux.programs import find_program

REBOOT = 100
"""The exit code with which a handler says that it has succeeded, and asks for a reboot."""
_OUTPUT = 500


class Answer(NamedTuple):
    """How a program has ended, and the end of its standard output."""

    status: int
    output: str


def call(command: Sequence[str], variables: Mapping[str, str], timeout: float, *, also: int = 0) -> Answer:
    """It must exit with 0, or `also`. Its output goes to files: a daemon that it starts would keep a pipe open."""
    name = quoted(" ".join(command[:-1] if command[-2:-1] == ("install",) else command))
    program = find_program(command[0])
    if program is None:
        raise OcistoreError(f"the program {quoted(command[0])} is missing, or cannot be run")
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(
            [program, *command[1:]],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            env=os.environ | dict(variables),
            start_new_session=True,
        )
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            raise OcistoreError(f"{name} has not ended within {timeout:g} s") from None
        printed, complained = (_end_of(each.fileno()) for each in (output, errors))
    if status not in (0, also):
        said = " | ".join((complained or printed).splitlines())
        code = status if status > 0 else 128 - status
        raise ProgramError(f"{name} exited with code {status}{said and f': {said}'}", code)
    return Answer(status, printed)


def _end_of(fd: int) -> str:
    return os.pread(fd, _OUTPUT, max(0, os.fstat(fd).st_size - _OUTPUT)).decode(errors="replace").strip()
