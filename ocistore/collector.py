"""The pace of Python's garbage collector, in our own programs. A program that uses the API keeps its own."""

import atexit
import gc


def collect_rarely() -> None:
    """We make many small objects and hardly any cycles, so the usual pace only walks them in vain.

    The same goes for the collections at the exit, which would take a quarter of a short program's time.
    """
    gc.freeze()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
