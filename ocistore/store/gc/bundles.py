"""Which runtime bundles still hold their items. One does until its rootfs can be seen to be mounted nowhere.

The name that a rootfs is mounted under ends in the namespaces of the process that prepared it. So another process can
tell whether a mount that it does not see is gone, or may only be invisible to it.
"""

from ocistore.linux.mounts import all_mounts, mount_table
from ocistore.linux.namespaces import Namespaces
from ocistore.store.records import Bundle


def are_mounts_visible(bundle: Bundle) -> bool:
    """Whether this process would see every mount of the bundle's rootfs, and every container that runs from it."""
    preparer = Namespaces.at_end_of(bundle.source)
    if preparer is None:  # The first release did not say where it stood.
        return Namespaces.own().is_on_host or any(entry.source == bundle.source for entry in mount_table())
    return Namespaces.own().sees_all_of(preparer)


def live_bundles(bundles: list[Bundle]) -> list[Bundle]:
    """The bundles whose rootfs is mounted in any namespace, or may be."""
    unseen = {bundle.source: Namespaces.at_end_of(bundle.source) for bundle in bundles if are_mounts_visible(bundle)}
    for entry in all_mounts() if unseen else ():
        unseen.pop(entry.source, None)
        if entry.filesystem == "nsfs":  # A namespace that a file keeps alive may have no process to show its mounts.
            unseen = {source: preparer for source, preparer in unseen.items() if not _was_in(preparer, entry.root)}
        if not unseen:
            break
    return [bundle for bundle in bundles if bundle.source not in unseen]


def _was_in(preparer: Namespaces | None, namespace: str) -> bool:
    return (
        preparer is not None
        and preparer.boot == Namespaces.own().boot
        and namespace == f"mnt:[{preparer.mount_namespace}]"
    )
