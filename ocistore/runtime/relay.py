"""Passing a container's output on to a socket, such as the journal's.

crun would give the container the socket itself. Then it could not open /dev/stdout, and the journal would not file its
lines under our unit, since it is in a cgroup of its own.
"""

import os
import select
import stat
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_LAST_WORDS = 10.0
"""For how long a reader that has stalled can keep us from ending."""


@contextmanager
def container_output() -> Iterator[tuple[int | None, int | None]]:
    """Its standard output and error: a pipe in place of each socket, and else None for ours."""
    with ExitStack() as stack:
        output = stack.enter_context(_relayed(1)) if _is_socket(1) else None
        if not _is_socket(2):
            yield output, None
        elif output is not None and os.path.sameopenfile(1, 2):  # One pipe keeps their lines in order.
            yield output, output
        else:
            yield output, stack.enter_context(_relayed(2))


def _is_socket(fd: int) -> bool:
    with suppress(OSError):
        return stat.S_ISSOCK(os.fstat(fd).st_mode)
    return False


@contextmanager
def _relayed(socket: int) -> Iterator[int]:
    reading, writing = os.pipe()
    os.fchmod(writing, 0o666)  # Any user in the container may open /dev/stdout.
    (thread := threading.Thread(target=_copy, args=(reading, socket), daemon=True)).start()
    try:
        yield writing
    finally:
        os.close(writing)
        thread.join(_LAST_WORDS)


def _copy(reading: int, socket: int) -> None:
    """Once the socket is closed so is the pipe, and the container learns of it as it would have."""
    with open(reading, "rb", buffering=0) as pipe, suppress(OSError):
        while data := pipe.read(65536):
            while data:
                select.select([], [socket], [])  # Whoever has made it may have made it non-blocking.
                data = data[os.write(socket, data) :]
