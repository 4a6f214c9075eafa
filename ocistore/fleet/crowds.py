"""Setting a process up for thousands of links."""

import gc
import resource
import sys


def tune_for_many_connections() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    # A query gives up the interpreter for each row, and would wait for 5 ms each time to have it back.
    sys.setswitchinterval(0.0002)
    # Links last, and going through them all again and again for cycles would take a fifth of the time.
    gc.set_threshold(50_000)
