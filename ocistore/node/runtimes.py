"""Choosing among the OCI runtimes that this node has."""

import os

from ocistore.errors import NotFoundError, quoted
from ocistore.linux.programs import find_program
from ocistore.spec.node import WELL_KNOWN_RUNTIMES, NodeSettings, Runtime


def choose_runtime(node: NodeSettings, wanted: tuple[str, ...]) -> Runtime | None:
    """The first that is installed. An image can name only a well-known runtime, or one that the settings describe."""
    known, names = node.known_runtimes, list(wanted or WELL_KNOWN_RUNTIMES)
    if os.path.isdir("/sys/fs/cgroup/unified"):  # crun refuses such hybrid cgroups.
        names.sort(key=lambda name: name == "crun")
    found = [known[name] for name in names if name in known]
    return next((runtime for runtime in found if runtime.vm or find_program(runtime.command[0])), None)


def command_of(runtime: Runtime) -> tuple[str, ...]:
    """With the program's whole path."""
    name, *arguments = runtime.command
    program = find_program(name)
    if program is None:
        raise NotFoundError(f"the runtime {quoted(name)} is missing; install it, or correct the settings")
    return program, *arguments
