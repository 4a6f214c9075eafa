"""Whether a container's command can be started. Runtimes say that it cannot in words of their own, and exit 1."""

import os
import stat
import struct
from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import FormatError, quoted
from ocistore.linux.files import entries_of, opened
from ocistore.runtime.paths import ContainerFiles
from ocistore.runtime.process import Process

NOT_FOUND, CANNOT_RUN = 127, 126
_ELF, _INTERPRETER = b"\x7fELF", 3


class Obstacle(NamedTuple):
    """Why a command cannot be started, and the exit code that a shell gives for that."""

    code: int
    message: str


def find_obstacle(files: ContainerFiles, process: Process, *, is_for_this_machine: bool) -> Obstacle | None:
    """None if there is none, or if that cannot be told."""
    name = process.arguments[0]
    search = [""] if "/" in name else process.variable("PATH").split(":")
    paths = [os.path.join(process.working_dir, directory, name) for directory in search]
    try:
        places = list(map(files.on_host, paths))
    except FormatError as error:
        return Obstacle(CANNOT_RUN, str(error))
    if None in places:
        return None
    found = {place: path for place, path in zip(places, paths, strict=True) if place and os.path.exists(place)}
    if not found or not name:
        where = "" if "/" in name else " in the container's PATH"
        hint = "; the image has no entrypoint to take it" if name.startswith("-") else ""
        return Obstacle(NOT_FOUND, f"the command {quoted(name)} is not found{where}{hint}")
    program = next(
        (
            place
            for place, path in found.items()
            if os.path.isfile(place)
            and all(_may_execute(each, process) for each in (place, *files.directories_above(path)))
        ),
        None,
    )
    problem = "it is not an executable file, or not for this user"
    if program is not None:
        problem = ""
        with suppress(OSError, struct.error, ValueError, OverflowError, FormatError):
            problem = _problem_with(program, files, process, is_for_this_machine)
    return Obstacle(CANNOT_RUN, f"the command {quoted(name)} cannot be run: {problem}") if problem else None


def _may_execute(place: str, process: Process) -> bool:
    status, user = os.stat(place), process.user
    bits = 0o100 if status.st_uid == user.uid else 0o010 if status.st_gid in user.groups else 0o001
    has_acl = "system.posix_acl_access" in os.listxattr(place)
    if stat.S_ISDIR(status.st_mode) and not user.uid:
        return True
    return bool(status.st_mode & (0o111 if has_acl or not user.uid else bits))


def _problem_with(program: str, files: ContainerFiles, process: Process, is_for_this_machine: bool) -> str:
    with opened(program, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW) as fd:
        head = os.pread(fd, 256, 0)
        if head.startswith(b"#!"):
            interpreter = head[2:].partition(b"\n")[0].replace(b"\t", b" ").strip(b" ").partition(b" ")[0]
        elif head.startswith(_ELF) and is_for_this_machine:
            interpreter = _loader_of(fd, head)
        elif any(entry.name not in ("register", "status") for entry in entries_of("/proc/sys/fs/binfmt_misc")):
            return ""  # An emulator may take it.
        else:
            return "it is for another machine" if head.startswith(_ELF) else "it is no program, and has no #! line"
    place = files.on_host(os.path.join(process.working_dir, os.fsdecode(interpreter))) if interpreter else None
    if place is None or os.path.exists(place):
        return ""
    hint = "; its lines end as on Windows" if interpreter.endswith(b"\r") else ""
    return f"the image lacks its interpreter {quoted(interpreter.rstrip())}{hint}"


def _loader_of(fd: int, head: bytes) -> bytes:
    """The dynamic loader that an ELF program names; nothing for a static one."""
    order = "<" if head[5] == 1 else ">"
    header, segment = ("32xQ14xHH", "I4xQ16xQ") if head[4] == 2 else ("28xI10xHH", "II8xI")
    start, size, count = struct.unpack_from(order + header, head)
    for number in range(min(count, 256)):
        kind, offset, length = struct.unpack_from(order + segment, os.pread(fd, 64, start + number * size))
        if kind == _INTERPRETER:
            return os.pread(fd, min(length, 4096), offset).partition(b"\0")[0]
    return b""
