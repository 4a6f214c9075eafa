"""The merged trees of chains, mounted by the kernel engine for containerd to put its overlays on.

Each is a bundle with nothing but a read-only rootfs. So it outlives us, gc knows what it reads, and one that a kill has
left half made is cleared away. It stays mounted between containers, so that the next one starts at once.
"""

import os
import threading
from collections.abc import Collection, Mapping

from ocistore.containerd.chains import Chain
from ocistore.errors import OcistoreError
from ocistore.linux.files import entries_of
from ocistore.runtime.kernel_engine import kernel_layers, read_any_file
from ocistore.runtime.overlay import mount_overlay
from ocistore.runtime.scratch import begin_bundle
from ocistore.spec.digest import Digest
from ocistore.store.catalog import REPAIRS
from ocistore.store.data_layers import new_mount_source
from ocistore.store.health.verify import require_intact
from ocistore.store.records import Bundle, Hold
from ocistore.store.store import Store
from ocistore.teardown.bundle import bundle_lock, take_down
from ocistore.teardown.layout import READY, ROOTFS, SCRATCH


class Trees:
    """The mounted trees in one directory. Threads may share it."""

    def __init__(self, store: Store, directory: str) -> None:
        self._store, self._directory, self._lock = store, directory, threading.Lock()

    def mounted(self, digest: Digest, chain: Chain) -> str:
        """The path of a chain's tree."""
        directory = f"{self._directory}/{self._name(digest, chain)}"
        if chain.is_damaged:
            require_intact(self._store, chain.item, hashing=False)
        if not _is_ready(directory):
            with self._lock, self._store.using(chain.item), bundle_lock(self._store, directory):
                if not _is_ready(directory):
                    self._mount(directory, chain)
        return f"{directory}/{ROOTFS}"

    def unmount(self, *, used: Collection[Digest], wanted: Mapping[Digest, Chain]) -> None:
        """All but the trees of `used` chains, which a container may be on, and the present ones of `wanted` chains."""
        kept, prefixes = {self._name(*each) for each in wanted.items()}, {digest.hex for digest in used}
        for entry in list(entries_of(self._directory)):
            if entry.name not in kept and entry.name.partition("-")[0] not in prefixes:
                with bundle_lock(self._store, entry.path):
                    take_down(self._store, entry.path, is_ours=True)

    def _name(self, digest: Digest, chain: Chain) -> str:
        """A tree holds its item, and reads the files that were there when it was mounted. Either may be outdated."""
        return f"{digest.hex}-{chain.item.id}-{self._store.catalog.counter(REPAIRS)}"

    def _mount(self, directory: str, chain: Chain) -> None:
        store, scratch, point = self._store, f"{directory}/{SCRATCH}", f"{directory}/{ROOTFS}"
        require_intact(store, chain.item, hashing=store.settings.verify_on_prepare)
        tree = store.content.tree(chain.stack)
        bundle = Bundle(directory, chain.item.id, new_mount_source(store.content, tree), Hold.CONTAINERD)
        take_down(store, directory, is_ours=True)  # What a reboot has left of it.
        os.makedirs(directory, 0o700)
        try:
            begin_bundle(store, bundle, in_catalog=False)
            os.mkdir(empty := f"{scratch}/empty")  # An overlay needs two layers.
            with kernel_layers(store, chain.stack, tree, bundle, scratch) as layers:
                mount_overlay(bundle.source, point, layers._replace(lowers=[*layers.lowers, empty]), writable=None)
            read_any_file(point)
            os.mkdir(f"{directory}/{READY}")
        except BaseException as error:
            take_down(store, directory, is_ours=True)
            if isinstance(error, OSError) and not isinstance(error, FileNotFoundError):
                raise OcistoreError(f"the kernel engine failed ({error.strerror}), and containerd needs it") from None
            raise
        finally:
            store.content.forget()


def _is_ready(directory: str) -> bool:
    return os.path.exists(f"{directory}/{READY}") and os.path.ismount(f"{directory}/{ROOTFS}")
