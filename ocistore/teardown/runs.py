"""The directories in which `run` makes its bundles. Each is locked while its run lives, and names its container."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from ocistore.linux.files import entries_of, opened
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

# The first release left out the store's id.
_NAME = r"ocistore-([0-9a-f]{8}-)?[0-9a-f]{12}"


def runs_lock(store: Store) -> AbstractContextManager[bool]:
    """The right to make such a directory, or to decide that one is abandoned and clear it away."""
    return named_lock(store.layout, "runs")


@contextmanager
def run_directory(store: Store) -> Iterator[str]:
    directory = f"{_parent(store)}/ocistore-{store.layout.id}-{os.urandom(6).hex()}"
    with ExitStack() as stack:
        with runs_lock(store):
            os.makedirs(directory, 0o700)
            fcntl.flock(stack.enter_context(opened(directory)), fcntl.LOCK_EX)
        try:
            yield directory
        finally:
            with suppress(OSError):
                os.rmdir(directory)


def is_run_directory(directory: str) -> bool:
    return bool(re.fullmatch(_NAME, os.path.basename(directory)))


def abandoned_runs(store: Store) -> list[str]:
    """The directories whose run has been killed. Call it under `runs_lock`."""
    prefix = f"ocistore-{store.layout.id}-"
    listed = {entry.path for entry in entries_of(_parent(store)) if entry.name.startswith(prefix)}
    directories = listed.union(bundle.directory for bundle in store.bundles.all())
    return sorted(filter(_is_unlocked, filter(is_run_directory, directories)))


def _is_unlocked(directory: str) -> bool:
    with suppress(OSError), opened(directory) as fd:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _parent(store: Store) -> str:
    return os.path.realpath(store.settings.node.runtime_dir)
