"""Starting the daemon behind a mount: in the background, or in this process."""

import pickle
import subprocess
import sys
from collections.abc import Callable

from ocistore.daemon import background
from ocistore.errors import OcistoreError, StateError
from ocistore.mount.control import MountOptions, clear_way, mount_number, our_mount
from ocistore.store.locks import named_lock
from ocistore.store.store import Store


def mount(store: Store, point: str, options: MountOptions) -> bool:
    """Start a daemon, and return once the mount answers. Returns False if the store was already mounted there."""
    with named_lock(store.layout, "mounting"):
        if not clear_way(store, point):
            entry = our_mount(point)
            with store.leases() as leases:
                if entry and options != MountOptions() and not leases.has_flag(options.flag(mount_number(entry))):
                    raise StateError(f"the store is mounted on {point} with other options; `ocistore umount` it first")
            return False
        # A fresh interpreter, because forking is not safe in a caller that has threads.
        starter = subprocess.run(
            [sys.executable, "-P", "-m", background.__name__],
            input=pickle.dumps((store.settings, point, options)),
            capture_output=True,
            start_new_session=True,
            check=False,
        )
        outcome = pickle.loads(starter.stdout) if starter.stdout else OcistoreError("the mount daemon did not start")
        if isinstance(outcome, OcistoreError):
            said = starter.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise type(outcome)(f"{outcome} ({said})" if said else str(outcome))
        return True


def mount_in_foreground(store: Store, point: str, options: MountOptions, ready: Callable[[], None]) -> None:
    if not clear_way(store, point):
        raise StateError(f"the store is already mounted on {point}; `ocistore umount` ends that")
    from ocistore.daemon.server import serve

    serve(store, point, options, ready)
