"""Running the system's own programs."""

import os
import shutil
import signal
import subprocess
from collections.abc import Callable

from ocistore.errors import OcistoreError
from ocistore.linux import libc

_SET_PARENT_DEATH_SIGNAL = 1


def find_program(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")


def end_with_parent() -> Callable[[], None]:
    """A `preexec_fn` for a program that must not go on by itself if we are killed."""
    parent = os.getpid()

    def arrange() -> None:
        libc.call("prctl", _SET_PARENT_DEATH_SIGNAL, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    return arrange


def try_program(name: str, *arguments: str, package: str, feed: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    """Run a program, whatever its exit status. Paths must be absolute, so that none is taken for an option."""
    program = find_program(name)
    if program is None:
        raise OcistoreError(f"{name} is missing; install the package {package}")
    return subprocess.run(
        [program, *arguments],
        input=feed,
        capture_output=True,
        env=os.environ | {"LC_ALL": "C"},
        preexec_fn=end_with_parent(),
        check=False,
    )


def run_program(name: str, *arguments: str, package: str, feed: bytes = b"") -> str:
    """As `try_program`, for one that must succeed. Returns its output."""
    result = try_program(name, *arguments, package=package, feed=feed)
    if result.returncode:
        said = result.stderr.decode(errors="replace").strip().partition("\n")[0]
        raise OcistoreError(f"{name} failed: {said or f'exit status {result.returncode}'}")
    return os.fsdecode(result.stdout)


def remove_tree(path: str) -> None:
    """Delete a file or a directory, if it is there. A container may have chosen a depth that rmtree cannot bear."""
    if os.path.lexists(path):
        run_program("rm", "-rf", path, package="coreutils")
