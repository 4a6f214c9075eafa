"""The table of snapshots. Each has a numbered directory, with its record and, unless the store has them, its files."""

import json
import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import NamedTuple

from ocistore.errors import NotFoundError, OcistoreError, quoted
from ocistore.linux.files import entries_of, replacing, sync_directory
from ocistore.spec.digest import Digest

log = logging.getLogger("ocistore")

_RECORD, _DISCARDED = "snapshot.json", ".discarded"


class AlreadyExistsError(OcistoreError):
    """The error of a name that is taken. From `prepare` it also tells containerd that a layer needs no unpacking."""


class Kind(IntEnum):
    """What a snapshot is for, in containerd's numbers."""

    VIEW = 1
    ACTIVE = 2
    COMMITTED = 3


class Snapshot(NamedTuple):
    """A layer, a container's writable layer, or a read-only view."""

    number: int
    name: str
    parent: str
    kind: Kind
    labels: Mapping[str, str]
    created: float
    updated: float
    chain: Digest | None = None
    """If the store has its files, with all that lies under them: the ChainID of those layers."""


class Snapshots:
    """The snapshots in one directory. A change is durable once it returns. One thread at a time may use it."""

    def __init__(self, directory: str) -> None:
        self._directory, self._by_name = directory, dict[str, Snapshot]()
        numbers = [int(name) for entry in entries_of(directory) if (name := entry.name.partition(".")[0]).isdecimal()]
        self._last = max(numbers, default=0)
        for number in sorted(set(numbers)):
            self._load(number)

    def __iter__(self) -> Iterator[Snapshot]:
        return iter(list(self._by_name.values()))

    def __getitem__(self, name: str) -> Snapshot:
        if name not in self._by_name:
            raise NotFoundError(f"there is no snapshot {quoted(name)}")
        return self._by_name[name]

    def files(self, snapshot: Snapshot) -> str:
        return f"{self._path(snapshot.number)}/fs"

    def work(self, snapshot: Snapshot) -> str:
        """The directory that overlayfs works in."""
        return f"{self._path(snapshot.number)}/work"

    def lineage(self, name: str) -> Iterator[Snapshot]:
        """A snapshot and those under it, down to the first that the store has. An empty name gives none."""
        while name:
            yield (snapshot := self[name])
            name = "" if snapshot.chain else snapshot.parent

    def require_free(self, name: str) -> None:
        if name in self._by_name:
            raise AlreadyExistsError(f"there is a snapshot {quoted(name)} already")

    @contextmanager
    def adding(
        self, name: str, parent: str, kind: Kind, labels: Mapping[str, str], chain: Digest | None = None
    ) -> Iterator[Snapshot]:
        """A new snapshot, whose directory is filled within the block. It exists once that has ended well."""
        self.require_free(name)
        self._last, now = self._last + 1, time.time()
        snapshot = Snapshot(self._last, name, parent, kind, labels, now, now, chain)
        os.mkdir(self._path(snapshot.number), 0o700)
        try:
            yield snapshot
            self._save(snapshot)
            sync_directory(self._directory)
        except BaseException:
            self._by_name.pop(name, None)
            self._discard(self._path(snapshot.number))
            raise

    def change(self, old: Snapshot, new: Snapshot) -> Snapshot:
        self._save(new := new._replace(updated=time.time()))
        if new.name != old.name:
            del self._by_name[old.name]
        self._discard_unneeded(new)
        return new

    def remove(self, snapshot: Snapshot) -> None:
        """It takes no space, so it works on a full disk."""
        os.unlink(f"{self._path(snapshot.number)}/{_RECORD}")
        del self._by_name[snapshot.name]
        sync_directory(self._path(snapshot.number))
        self._discard(self._path(snapshot.number))

    def discarded(self) -> list[str]:
        """The directories that are to be deleted. That can take long, and needs no turn."""
        return [entry.path for entry in entries_of(self._directory) if entry.name.endswith(_DISCARDED)]

    def _load(self, number: int) -> None:
        try:
            with open(f"{self._path(number)}/{_RECORD}", "rb") as file:
                record = json.load(file)
            chain = Digest(record["chain"]) if record["chain"] else None
            names, times = (record["name"], record["parent"]), (record["created"], record["updated"])
            snapshot = Snapshot(number, *names, Kind(record["kind"]), dict(record["labels"]), *times, chain)
        except FileNotFoundError:  # It was being made, or being removed.
            self._discard(self._path(number))
        except (OSError, ValueError, TypeError, LookupError, OcistoreError):
            log.error("the record in %s is damaged, so that snapshot is lost; its files stay", self._path(number))
        else:
            self._by_name[snapshot.name] = snapshot
            self._discard_unneeded(snapshot)

    def _save(self, snapshot: Snapshot) -> None:
        record = {
            "name": snapshot.name,
            "parent": snapshot.parent,
            "kind": snapshot.kind,
            "labels": dict(snapshot.labels),
            "created": snapshot.created,
            "updated": snapshot.updated,
            "chain": snapshot.chain,
        }
        with replacing(f"{self._path(snapshot.number)}/{_RECORD}", 0o600) as file:
            file.write(json.dumps(record).encode())
        self._by_name[snapshot.name] = snapshot

    def _discard_unneeded(self, snapshot: Snapshot) -> None:
        if snapshot.chain:
            self._discard(self.files(snapshot), f"{self._path(snapshot.number)}.fs")

    def _discard(self, path: str, name: str = "") -> None:
        with suppress(OSError):  # It is not there; or the next start tries again.
            os.rename(path, (name or path) + _DISCARDED)

    def _path(self, number: int) -> str:
        return f"{self._directory}/{number}"
