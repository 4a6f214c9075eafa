"""Running the system's own programs."""

import os
import shutil
import subprocess

from ocistore.errors import OcistoreError


def find_program(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")


def run_program(name: str, *arguments: str, package: str) -> str:
    """Run a program, and return its output. Paths must be absolute, so that none is taken for an option."""
    program = find_program(name)
    if program is None:
        raise OcistoreError(f"{name} is missing; install the package {package}")
    result = subprocess.run([program, *arguments], stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if result.returncode:
        said = result.stderr.decode(errors="replace").strip().partition("\n")[0]
        raise OcistoreError(f"{name} failed: {said or f'exit status {result.returncode}'}")
    return os.fsdecode(result.stdout)
