"""One pass over all stored files. It deletes the garbage, and adds up the rest by whose end would free it."""

import errno
import os
from collections import Counter
from contextlib import suppress

from ocistore.linux.files import sync_directory
from ocistore.space.partition import disk_bytes
from ocistore.store.content.reader import ContentStore
from ocistore.store.gc.mark import GARBAGE, Reachability
from ocistore.store.gc.packs import Disk, PackSweep
from ocistore.store.gc.readers import Readers
from ocistore.store.layout import Kind


class Sweeper:
    """One sweep. Run it under the sweep's lock."""

    def __init__(self, content: ContentStore, reachable: Reachability, readers: Readers, *, dry_run: bool) -> None:
        self._content, self._reachable, self._readers, self._dry_run = content, reachable, readers, dry_run
        self.sizes, self.files = Counter[int](), Counter[int]()
        """Bytes of disk, and inodes, by claimant."""
        self.lingering = 0
        """How many files stay only for running containers, since their objects have been moved."""
        self._is_synced = False

    def run(self) -> None:
        """Objects go last, so that a layer index never stands without them."""
        self._content.forget()
        for kind in reversed(Kind):
            self._sweep_directory(kind)
        self._sweep_broken_packs()
        self._sweep_packs()

    def _sweep_directory(self, kind: Kind) -> None:
        directory, packs = self._content.directories[kind], self._content.objects.packs
        for raw, size in directory.scan():
            claimant = self._reachable.claimant(kind, raw)
            if kind is Kind.OBJECT and claimant != GARBAGE and packs.find(raw):
                if self._readers.may_read_plain(raw):
                    self.lingering += 1
                else:
                    claimant = GARBAGE
                    self._sync_packs()
            if self._count(claimant, size):
                directory.delete(raw)

    def _sweep_broken_packs(self) -> None:
        """Nobody knows what is in one. It may read again tomorrow, so it stays while any wanted object is missing."""
        if broken := self._content.objects.packs.broken():
            claimant = self._reachable.claimant_of_missing_objects()
            for path in broken:
                with suppress(OSError):  # One bad inode must not stop a sweep.
                    if self._count(claimant, disk_bytes(os.stat(path))):
                        os.unlink(path)

    def _sweep_packs(self) -> None:
        packs, in_newer_packs = list(self._content.objects.packs), dict[bytes, int]()
        disk = Disk(self._content.layout)
        for pack in packs:
            sweep = PackSweep(pack, self._reachable, self._readers, in_newer_packs, disk)
            sizes = sweep.weigh()
            if not self._dry_run:
                self._free(sweep)
                sweep.correct(sizes)
            self.sizes.update(sizes)
            self.files[sweep.claimant] += 1
            self.lingering += sweep.is_lingering
            if pack is not packs[-1] and sweep.claimant != GARBAGE:
                in_newer_packs.update(dict.fromkeys(pack.table.digests(), pack.number))

    def _free(self, sweep: PackSweep) -> None:
        try:
            if sweep.claimant == GARBAGE:
                self._sync_packs()
            sweep.free_garbage()
        except OSError as error:
            # A filesystem that never overwrites in place may have room for the marks once other files have gone.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise

    def _count(self, claimant: int, size: int) -> bool:
        """Add a file up. Returns whether it is to be deleted."""
        self.sizes[claimant] += size
        self.files[claimant] += 1
        return claimant == GARBAGE and not self._dry_run

    def _sync_packs(self) -> None:
        """Before an object's old copy goes. Whoever put its new pack in place may have died before syncing that."""
        if not self._is_synced and not self._dry_run:
            sync_directory(self._content.layout.packs)
            self._is_synced = True
