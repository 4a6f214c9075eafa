"""An overlay snapshotter that knows the store's layers. It has no gRPC type in it."""

import os
import re
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ocistore.containerd.chains import Chains
from ocistore.containerd.snapshots import AlreadyExistsError, Kind, Snapshot, Snapshots
from ocistore.containerd.trees import Trees
from ocistore.errors import NotFoundError, StateError, UsageError, quoted
from ocistore.linux.programs import remove_tree
from ocistore.linux.writeback import Writeback
from ocistore.runtime.overlay import copy_attributes
from ocistore.spec.digest import Digest
from ocistore.store.store import Store

TARGET = "containerd.io/snapshot.ref"
"""The label with the ChainID of the layer that containerd is about to unpack."""

Labels = Mapping[str, str]


class Mount(NamedTuple):
    """What containerd must mount to see a snapshot."""

    type: str
    source: str
    options: Sequence[str]


class Snapshotter:
    """The calls of containerd's snapshot service. Threads may share it."""

    def __init__(self, store: Store, directory: str) -> None:
        self._directory, self._lock = directory, threading.RLock()
        self._snapshots, self._chains = Snapshots(directory), Chains(store, directory)
        self._trees = Trees(store, f"{directory}/trees")
        self._has_unsynced_layer = False
        self.untidy = threading.Event()
        """Set when `tidy` has something to do."""
        self._let_go()

    def prepare(self, key: str, parent: str, labels: Labels, kind: Kind = Kind.ACTIVE) -> list[Mount]:
        with self._lock:
            self._snapshots.require_free(key)
            if parent and self._snapshots[parent].kind is not Kind.COMMITTED:
                raise UsageError(f"the parent {quoted(parent)} is not committed")
            if kind is Kind.ACTIVE and (chain := self._held(labels.get(TARGET, ""))):
                with self._snapshots.adding(key, parent, Kind.COMMITTED, labels, chain):
                    pass
                raise AlreadyExistsError(f"the store has {chain}")
        self._lowers(parent)  # Mounting a tree takes a while, which other calls need not wait for.
        with self._lock, self._snapshots.adding(key, parent, kind, labels) as snapshot:
            lowers = self._lowers(parent)
            os.mkdir(files := self._snapshots.files(snapshot))
            os.mkdir(self._snapshots.work(snapshot), 0o700)
            os.chmod(files, 0o755)
            if lowers:  # An overlay's root has the attributes of its top layer.
                copy_attributes(lowers[0], files)
        return self._mounts(snapshot, lowers)

    def mounts(self, key: str) -> list[Mount]:
        snapshot = self._uncommitted(key)
        return self._mounts(snapshot, self._lowers(snapshot.parent))

    def commit(self, name: str, key: str, labels: Labels) -> None:
        """Some clients unpack a layer without asking first. If the store has it, their copy is dropped."""
        with self._lock:
            active = self._uncommitted(key)
            if active.kind is not Kind.ACTIVE:
                raise StateError(f"{quoted(key)} is a view, which cannot be committed")
            self._snapshots.require_free(name)
            unpacked = re.search(r"/extract-.* (\S+)$", key)
            chain = self._held(unpacked[1]) if unpacked and name.endswith(unpacked[1]) else None
            self._snapshots.change(active, active._replace(name=name, kind=Kind.COMMITTED, labels=labels, chain=chain))
            self._has_unsynced_layer |= chain is None
            self.untidy.set()

    def remove(self, key: str) -> None:
        with self._lock:
            snapshot = self._snapshots[key]
            if any(each.parent == key for each in self._snapshots):
                raise StateError(f"{quoted(key)} has children")
            self._snapshots.remove(snapshot)
            self.untidy.set()
            if snapshot.chain:
                self._let_go()

    def stat(self, key: str) -> Snapshot:
        with self._lock:
            return self._snapshots[key]

    def all(self) -> list[Snapshot]:
        with self._lock:
            return list(self._snapshots)

    def update(self, key: str, labels: Labels, paths: Sequence[str]) -> Snapshot:
        """`paths` say which labels change: `labels.NAME` for one, and `labels` or none at all for every one."""
        with self._lock:
            snapshot = self._snapshots[key]
            changed = dict(snapshot.labels)
            for path in paths or ["labels"]:
                field, _, label = path.partition(".")
                if field != "labels":
                    raise UsageError(f"only the labels of a snapshot can change, and not its {quoted(path)}")
                changed = changed | {label: labels.get(label, "")} if label else dict(labels)
            kept = {label: value for label, value in changed.items() if value}
            return self._snapshots.change(snapshot, snapshot._replace(labels=kept))

    def usage(self, key: str) -> tuple[int, int]:
        """The bytes and the inodes of its own files. One that the store has, has none."""
        sizes, pending = dict[int, int](), [self._snapshots.files(self.stat(key))]
        while pending:
            with suppress(OSError), os.scandir(pending.pop()) as entries:  # A container may be changing it.
                for entry in entries:
                    sizes[entry.inode()] = entry.stat(follow_symlinks=False).st_blocks * 512
                    pending += [entry.path] if entry.is_dir(follow_symlinks=False) else []
        return sum(sizes.values()), len(sizes)

    def tidy(self) -> None:
        """Do what is too slow for a call, during which containerd keeps its own database locked."""
        self.untidy.clear()
        for directory in self._snapshots.discarded():
            remove_tree(directory)
        with self._lock:
            must_sync, self._has_unsynced_layer = self._has_unsynced_layer, False
        if must_sync:
            with Writeback(self._directory) as writeback:
                writeback.sync()
        with self._lock:
            self._unmount_unwanted()

    def close(self) -> None:
        """Unmount the trees that no container or view is on."""
        with self._lock:
            self._trees.unmount(used=self._used_chains(), wanted={})

    def _held(self, text: str) -> Digest | None:
        """The chain that a text names, if the store has it. From now on it is held."""
        if not re.fullmatch(r"sha256:[0-9a-f]{64}", text) or not self._chains.has_whole(chain := Digest(text)):
            return None
        self._chains.hold({chain, *self._all_chains()})
        return chain if self._chains.has_whole(chain) else None  # It may have been removed just before.

    def _let_go(self) -> None:
        self._unmount_unwanted()  # First, so that the data of an item that has been replaced can go with its hold.
        self._chains.hold(self._all_chains())
        self.untidy.set()

    def _unmount_unwanted(self) -> None:
        self._trees.unmount(used=self._used_chains(), wanted=self._chains.find(self._all_chains()))

    def _all_chains(self) -> set[Digest]:
        return _chains_of(self._snapshots)

    def _used_chains(self) -> set[Digest]:
        found = set[Digest]()
        for snapshot in (each for each in self._snapshots if each.kind is not Kind.COMMITTED):
            with suppress(NotFoundError):  # A record has been lost.
                found |= _chains_of(self._snapshots.lineage(snapshot.parent))
        return found

    def _uncommitted(self, key: str) -> Snapshot:
        if (snapshot := self.stat(key)).kind is Kind.COMMITTED:
            raise StateError(f"{quoted(key)} is committed; prepare a snapshot or a view on it")
        return snapshot

    def _lowers(self, parent: str) -> list[str]:
        """The directories under a snapshot with this parent, the topmost first."""
        with self._lock:
            lineage = list(self._snapshots.lineage(parent))
            stored = self._chains.find(chains := _chains_of(lineage))
            if lost := chains - stored.keys():
                raise NotFoundError(f"the store has lost the layers {lost.pop()}; import their image again")
            if not self._chains.are_held(stored.values()):  # They have been imported again, or into another item.
                self._chains.hold(self._all_chains())
        files = self._snapshots.files
        return [self._trees.mounted(each.chain, stored[each.chain]) if each.chain else files(each) for each in lineage]

    def _mounts(self, snapshot: Snapshot, lowers: list[str]) -> list[Mount]:
        files, is_view = self._snapshots.files(snapshot), snapshot.kind is Kind.VIEW
        if not lowers or (is_view and len(lowers) == 1):
            return [Mount("bind", lowers[0] if lowers else files, ("ro" if is_view else "rw", "rbind"))]
        writable = () if is_view else (f"workdir={self._snapshots.work(snapshot)}", f"upperdir={files}")
        return [Mount("overlay", "overlay", ("index=off", *writable, f"lowerdir={':'.join(lowers)}"))]


def _chains_of(snapshots: Iterable[Snapshot]) -> set[Digest]:
    return {each.chain for each in snapshots if each.chain}
