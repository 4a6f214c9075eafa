"""What a runtime bundle's directory has in it."""

from ocistore.store.store import Store

CONFIG, ROOTFS, SCRATCH = "config.json", "rootfs", ".ocistore"
"""The scratch directory is a tmpfs, with the writable layer and the mounts that the rootfs and the volumes need."""


MADE = f"{SCRATCH}/made"
"""A mark that the bundle's directory was made by us, and so is ours to delete."""


READY = f"{SCRATCH}/ready"
"""A mark that `prepare` came to its end."""


DAEMON = f"{SCRATCH}/daemon"
"""On the FUSE engine, a symlink whose text is the number of the mount that the rootfs lies on."""


OWN_MOUNT = f"{SCRATCH}/store"


ENGINE = "io.ocistore.engine"
"""An annotation that every config.json of ours has."""


def scratch_source(store: Store) -> str:
    """What the mount table gives as the source of every scratch directory of a store."""
    return f"ocistore-scratch-{store.layout.id}"
