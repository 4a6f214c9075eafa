"""Which bundles have a container that is running."""

from ocistore.linux import mounts
from ocistore.store.store import Store


def running_sources() -> set[str]:
    """The sources of the mounts that are some process's root, as a running container's rootfs is."""
    return {entry.source for entry in mounts.all_mounts() if entry.point == "/"}


def running_versions(store: Store) -> dict[str, list[str]]:
    """For each instance's id, the versions of its item from which a container runs."""
    bundles, found = store.bundles.all(), dict[str, list[str]]()
    sources = running_sources() if bundles else set()
    for bundle in bundles:
        if bundle.source in sources and (item := store.catalog.by_id(bundle.item_id)):
            found.setdefault(bundle.instance, []).append(item.name.version)
    return found
