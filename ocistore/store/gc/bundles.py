"""Which runtime bundles still hold their items. One does until its rootfs can be seen to be mounted nowhere.

The name that a rootfs is mounted under ends in the vantage of the process that prepared it. So another process can tell
whether a mount that it does not see is gone, or may only be out of its sight.
"""

import os

from ocistore.linux.mounts import all_mounts, mount_table
from ocistore.linux.vantage import Vantage
from ocistore.store.records import ONLY_PACKS, Bundle


def new_mount_source(reads_plain_objects: bool) -> str:
    return f"ocistore-{os.urandom(8).hex()}{'-' if reads_plain_objects else ONLY_PACKS}{Vantage.own()}"


def is_in_sight(bundle: Bundle) -> bool:
    """Whether this process would see every mount of the bundle's rootfs, and every container that runs from it."""
    preparer = Vantage.at_end_of(bundle.source)
    if preparer is None:  # The first release did not say where it stood.
        return Vantage.own().is_on_host or any(entry.source == bundle.source for entry in mount_table())
    return Vantage.own().sees_all_of(preparer)


def live_bundles(bundles: list[Bundle]) -> list[Bundle]:
    """The bundles whose rootfs is mounted in any namespace, or may be."""
    unseen = {bundle.source: Vantage.at_end_of(bundle.source) for bundle in bundles if is_in_sight(bundle)}
    for entry in all_mounts() if unseen else ():
        unseen.pop(entry.source, None)
        if entry.filesystem == "nsfs":  # A namespace that a file keeps alive may have no process to show its mounts.
            unseen = {source: preparer for source, preparer in unseen.items() if not _was_in(preparer, entry.root)}
        if not unseen:
            break
    return [bundle for bundle in bundles if bundle.source not in unseen]


def _was_in(preparer: Vantage | None, namespace: str) -> bool:
    return (
        preparer is not None
        and preparer.boot == Vantage.own().boot
        and namespace == f"mnt:[{preparer.mount_namespace}]"
    )
