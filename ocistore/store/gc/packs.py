"""The sweep of the packs: which of their blocks would be freed, and when; and freeing those that are garbage.

A pack that no wanted object needs is unlinked. In another, the unwanted objects are marked dead, and then the blocks
that only they had are punched out. Neither takes free space, or touches what a running container reads.
"""

import os
from array import array
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

from ocistore.linux.files import opened
from ocistore.linux.holes import can_punch, data_ranges, punch
from ocistore.linux.loop import is_attached
from ocistore.space.partition import capacity, disk_bytes
from ocistore.store.gc.mark import GARBAGE, Reachability
from ocistore.store.gc.readers import Readers
from ocistore.store.layout import Kind, Layout
from ocistore.store.packs.pack import Pack

# ext4 needs a block of its own for about this many pieces of a file, at worst.
_EXTENTS_IN_A_BLOCK = 128


class Disk:
    """The filesystem that the packs are on."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.block = layout, capacity(layout.root).block

    @cached_property
    def can_punch(self) -> bool:
        """It is tried on an empty file, so that a command which only reads changes no pack's time."""
        return can_punch(self._layout.store_lock())


class PackSweep:
    """One pack in one sweep. Each of its blocks goes with the last claimant that has an object in it."""

    def __init__(
        self, pack: Pack, reachable: Reachability, readers: Readers, in_newer_packs: dict[bytes, int], disk: Disk
    ) -> None:
        """`in_newer_packs` has the number of the next pack in which each object is."""
        self._pack, self._disk, is_mounted = pack, disk, is_attached(pack.path)
        self._unwanted: list[int] = []
        self._claimants = array("i")
        """For each row, until whose end its bytes must stay. A container may still read a copy that is dead."""
        of_current_copies = GARBAGE
        for row, (raw, is_dead) in enumerate(zip(pack.table.digests(), pack.dead, strict=True)):
            claimant = reachable.claimant(Kind.OBJECT, raw)
            if is_dead:
                if claimant != GARBAGE and not (is_mounted and readers.may_read(raw, in_newer_packs.get(raw))):
                    claimant = GARBAGE
            elif claimant == GARBAGE:
                self._unwanted.append(row)
            elif raw not in in_newer_packs:
                of_current_copies = max(of_current_copies, claimant)
            self._claimants.append(claimant)
        self.claimant = max(self._claimants) if is_mounted else of_current_copies
        """With whose end the whole pack can go."""
        self.is_lingering = of_current_copies == GARBAGE and self.claimant != GARBAGE
        """Whether it stays only for a running container, since all that is wanted of it has been moved."""
        self._runs = list(self._early_runs())

    def weigh(self) -> Counter[int]:
        """The bytes of disk that the end of each claimant would free."""
        sizes, holes = Counter[int](), Counter[int]()
        for claimant, _, length in self._runs:
            sizes[claimant] += length
            holes[claimant] += 1
        for claimant in holes.keys() - {GARBAGE}:  # Nothing is evicted for room that the holes' records then take.
            sizes[claimant] -= self._disk.block * (1 + holes[claimant] // _EXTENTS_IN_A_BLOCK)
        sizes[self.claimant] += disk_bytes(os.stat(self._pack.path)) - sizes.total()
        return sizes

    def free_garbage(self) -> None:
        pack = self._pack
        runs = [(start, length) for claimant, start, length in self._runs if claimant == GARBAGE]
        if self.claimant == GARBAGE:
            os.unlink(pack.path)
        elif runs or self._unwanted or pack.has_damaged_marks:
            pack.mark_dead(self._unwanted)  # Even if there are none: earlier marks may not have reached the disk.
            with opened(pack.path, os.O_RDWR) as fd:
                for start, length in runs:
                    punch(fd, start, length)

    def correct(self, sizes: Counter[int]) -> None:
        """After `free_garbage`: what `weigh` took for garbage and has not been freed counts as the pack's."""
        if self.claimant != GARBAGE:
            expected = sizes.total() - sizes[GARBAGE]
            not_freed = min(disk_bytes(os.stat(self._pack.path)) - expected, sizes[GARBAGE])
            sizes.update({GARBAGE: -not_freed, self.claimant: not_freed})

    def _early_runs(self) -> Iterator[tuple[int, int, int]]:
        """The parts of the file that can go before all of it does: each one's claimant, start and length."""
        table, block, path = self._pack.table, self._disk.block, self._pack.path
        if min(self._claimants) >= self.claimant or self.claimant == GARBAGE or not self._disk.can_punch:
            return
        spans = {(min(claimant, self.claimant), table.span(row)) for row, claimant in enumerate(self._claimants)}
        size = os.path.getsize(path)
        spans |= {(self.claimant, (0, table.positions[0])), (self.claimant, (table.positions[-1], size))}
        claimants = array("i", [GARBAGE]) * -(-size // block)
        for claimant, (start, end) in sorted(spans):
            if start < end:
                first, after = start // block, -(-end // block)
                claimants[first:after] = array("i", [claimant]) * (after - first)
        for start, end in data_ranges(path):
            position = start - start % block
            for claimant, run in groupby(claimants[start // block : -(-end // block)]):
                length = block * sum(1 for _ in run)
                if claimant < self.claimant:
                    yield claimant, position, length
                position += length
