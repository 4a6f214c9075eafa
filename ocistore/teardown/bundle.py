"""Finding a runtime bundle, and taking it down. It may be cut off, and done again, at any step."""

import os
import re
from contextlib import AbstractContextManager, suppress

from ocistore.errors import OcistoreError
from ocistore.linux import mounts
from ocistore.network.roster import namespace_in
from ocistore.spec.fields import read_document
from ocistore.store.locks import named_lock
from ocistore.store.records import Bundle
from ocistore.store.store import Store
from ocistore.teardown.layout import CONFIG, ENGINE, MADE, OWN_MOUNT, ROOTFS, SCRATCH

_DRAFT = r"\.ocistore-[0-9a-f]{12}"


def bundle_lock(store: Store, directory: str, *, wait: bool = True) -> AbstractContextManager[bool]:
    """The right to prepare a directory, or to take it down."""
    return named_lock(store.layout, f"bundle {directory}", wait=wait)


def recorded(store: Store, directory: str) -> Bundle | None:
    """The record of a directory. It is found by its mount if it has one, since it may have been moved."""
    entry, bundles = mounts.mount_at(f"{directory}/{ROOTFS}"), store.bundles.all()
    return next(
        (each for each in bundles if (each.source == entry.source if entry else each.directory == directory)), None
    )


def is_bundle(store: Store, directory: str) -> bool:
    """Whether it is our bundle: recorded, or lapsed. One that is mounted and not recorded is another store's."""
    if recorded(store, directory):
        return True
    is_unmounted = os.path.isdir(f"{directory}/{SCRATCH}") and not mounts.mount_at(f"{directory}/{ROOTFS}")
    return is_unmounted and (_has_our_config(directory) or not os.path.lexists(f"{directory}/{CONFIG}"))


def unmount(store: Store, directory: str) -> None:
    """End a bundle's network, mounts and hold. Its loop devices end with them, as does a daemon that only it used."""
    from ocistore.mount.control import await_daemon, our_mount

    bundle, daemon = recorded(store, directory), our_mount(f"{directory}/{OWN_MOUNT}")
    if os.path.exists(namespace_in(f"{directory}/{SCRATCH}")):
        _leave_network(store, f"{directory}/{SCRATCH}")
    for name in (ROOTFS, SCRATCH):
        if mounts.mount_at(f"{directory}/{name}"):
            mounts.unmount(f"{directory}/{name}", lazy=True)
    if bundle:
        store.bundles.drop(bundle)
    if daemon and not store.bundles.all():  # Otherwise it may be serving one of those.
        await_daemon(daemon)


def take_down(store: Store, directory: str, *, is_ours: bool = False) -> None:
    """Unmount a bundle, and delete what we made of it and nothing else."""
    is_ours |= os.path.exists(f"{directory}/{MADE}")
    unmount(store, directory)
    with suppress(FileNotFoundError):
        drafts = [name for name in os.listdir(directory) if re.fullmatch(_DRAFT, name)]
        for name in (*drafts, *([CONFIG] if _has_our_config(directory) else ())):
            os.unlink(f"{directory}/{name}")
    for path in (f"{directory}/{ROOTFS}", f"{directory}/{SCRATCH}", *([directory] if is_ours else ())):
        with suppress(OSError):
            os.rmdir(path)


def _leave_network(store: Store, scratch: str) -> None:
    from ocistore.network.membership import leave

    try:
        leave(store, scratch)
    except OcistoreError as error:  # Its link ends with its namespace, and the next change clears its rules away.
        store.progress.note(f"the rules of its network are left for now: {error}")


def _has_our_config(directory: str) -> bool:
    try:
        return ENGINE.encode() in read_document(f"{directory}/{CONFIG}", "it")
    except OcistoreError:
        return False
