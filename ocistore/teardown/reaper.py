"""Clearing away what killed processes have left: containers, mounts, loop devices, cgroups and holds.

`gc` and the daemon do it, and so do `run` and `prepare` before they start, so that no instance runs twice.
"""

import os
from typing import NamedTuple

from ocistore.linux import mounts
from ocistore.store.gc.bundles import are_mounts_visible, live_bundles
from ocistore.store.store import Store
from ocistore.teardown import bundle as bundles
from ocistore.teardown.container import delete_container, has_died, kill_processes_on
from ocistore.teardown.layout import READY, ROOTFS, SCRATCH, scratch_source
from ocistore.teardown.runs import abandoned_runs, is_run_directory, runs_lock


class _Leftovers(NamedTuple):
    """The directories that need clearing."""

    runs: list[str]
    """Of runs that were killed."""
    broken: list[str]
    """Of bundles that were never finished, were half taken down, or have a dead rootfs."""


def has_leftovers(store: Store) -> bool:
    if os.geteuid():  # Only root makes bundles.
        return False
    with runs_lock(store):
        return any(_leftovers(store))


def reap(store: Store) -> None:
    if os.geteuid():
        return
    with runs_lock(store):
        runs, broken = _leftovers(store)
        for directory in runs:
            _reap_run(store, directory)
        for directory in broken:
            with bundles.bundle_lock(store, directory, wait=False) as is_free:
                if is_free and _is_broken(store, directory):
                    _reap_bundle(store, directory)


def _leftovers(store: Store) -> _Leftovers:
    hidden = {bundle.directory for bundle in store.bundles.all() if not are_mounts_visible(bundle)}
    source = scratch_source(store)
    mounted = {os.path.dirname(entry.point) for entry in mounts.mount_table() if entry.source == source} - hidden
    broken = []
    for directory in sorted(each for each in mounted if not is_run_directory(each) and _is_broken(store, each)):
        with bundles.bundle_lock(store, directory, wait=False) as is_free:  # Or it is being prepared or released.
            broken += [directory] if is_free else []
    return _Leftovers([directory for directory in abandoned_runs(store) if directory not in hidden], broken)


def _is_broken(store: Store, directory: str) -> bool:
    if not os.path.exists(f"{directory}/{READY}"):
        return mounts.mount_at(f"{directory}/{SCRATCH}") is not None
    if mounts.mount_at(f"{directory}/{ROOTFS}"):
        return has_died(store, directory)
    return not live_bundles(list(filter(None, [bundles.recorded(store, directory)])))


def _reap_run(store: Store, directory: str) -> None:
    container_id = os.path.basename(directory)
    with bundles.bundle_lock(store, directory):
        delete_container(store, directory, container_id, is_whole=False)
        bundles.take_down(store, directory, is_ours=True)
    store.progress.note(f"cleared away {container_id}, whose `ocistore run` had been killed")


def _reap_bundle(store: Store, directory: str) -> None:
    """One that was finished keeps its files, so that its owner can still release it, or prepare it again."""
    if not os.path.exists(f"{directory}/{READY}"):
        bundles.take_down(store, directory)
        return
    if has_died(store, directory) and (bundle := bundles.recorded(store, directory)):
        kill_processes_on(bundle.source)
        store.progress.note(f"ended {directory}: its rootfs had died with its mount daemon. Prepare it again")
    bundles.unmount(store, directory)
