"""Putting the right catalog in the place of a damaged one, and the lock that keeps writers away meanwhile."""

import fcntl
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ocistore.errors import StateError
from ocistore.linux.files import opened, sync_directory
from ocistore.progress import Progress
from ocistore.store.database.copy import save_copy
from ocistore.store.layout import Layout

PATIENCE = 120
"""For how many seconds a process waits for another to finish with the catalog."""
_KEPT_ASIDE = 3


@contextmanager
def writers_turn(layout: Layout) -> Iterator[None]:
    """The right to change the catalog and its copy. The lock is on the store's directory, which no restore replaces."""
    deadline = time.monotonic() + PATIENCE
    with opened(layout.root) as directory:
        while True:
            try:
                fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise StateError(f"another process has kept {layout.catalog} locked; try again") from None
                time.sleep(0.002)
        yield


def restore(layout: Layout, image: bytes, progress: Progress, *, from_copy: bool) -> None:
    """Make `image` the catalog, and set aside what was there. The copy is used up, and must be saved again."""
    try:
        save_copy(layout.catalog_copy, image)
    except OSError:
        with suppress(FileNotFoundError):
            os.unlink(layout.ballast)
        save_copy(layout.catalog_copy, image)
    aside = _set_aside(layout)
    with suppress(FileNotFoundError), opened(layout.journal, os.O_WRONLY) as journal:
        os.write(journal, b"\0")  # Or SQLite would roll the old file's last transaction back in the new one.
        os.fsync(journal)
    os.rename(layout.catalog_copy, layout.catalog)
    os.truncate(layout.catalog, len(image))
    sync_directory(layout.root)
    if aside:
        outcome = "restored from its copy" if from_copy else "rebuilt from what could be read, so items may be missing"
        progress.note(f"the catalog was damaged, and has been {outcome}. The damaged file is {aside}")
    elif from_copy:
        progress.note("the catalog was missing or empty, and has been restored from its copy")


def _set_aside(layout: Layout) -> str | None:
    """Give the catalog's file another name, if anything is in it. Only the last few of those are kept."""
    with suppress(FileNotFoundError):
        if not os.lstat(layout.catalog).st_size:
            return None
        prefix = f"{layout.catalog}.damaged-"
        matches = (re.fullmatch(r"catalog\.db\.damaged-(\d+)", name, re.ASCII) for name in os.listdir(layout.root))
        numbers = sorted(int(match[1]) for match in matches if match)
        for number in numbers[: 1 - _KEPT_ASIDE]:
            os.unlink(f"{prefix}{number}")
        os.rename(layout.catalog, aside := f"{prefix}{max(numbers, default=0) + 1}")
        return aside
    return None
