"""Allocators: reserve space before writing, resize the reservation as needed, and release it afterwards."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol, Self

from ocistore.errors import NoSpaceError, StateError, UsageError
from ocistore.linux.locks import locked
from ocistore.space import ledger
from ocistore.space.partition import Amount, capacity, device_of

MAX_PARTITIONS = 4


class Evictor(Protocol):
    """The outdated items of a partition, oldest first."""

    def gains(self) -> list[Amount]:
        """What deleting each would free, once those before it are gone."""

    def evict(self, count: int) -> None:
        """Delete that many from the front; or none, if `gains` no longer holds for them."""


class Space:
    """The allocators of one store. Those on one partition share one view of it, in all processes."""

    def __init__(self, ledger_directory: str) -> None:
        self._directory = ledger_directory
        self.allocators: list[Allocator] = []

    def add(self, name: str, path: str, percent: int = 0, usage: Callable[[], int] = int) -> "Allocator":
        """`percent` limits the allocator to that share of its partition, of which it has `usage()` bytes."""
        allocator = Allocator(self, name, path, percent, usage, f"{self._directory}/space-{name}")
        if len({other.device for other in (*self.allocators, allocator)}) > MAX_PARTITIONS:
            raise UsageError(f"{path} would be a fifth partition; the directories may be on {MAX_PARTITIONS} at most")
        if percent + sum(other.percent for other in self.beside(allocator)) > 100:
            raise UsageError(f"the limits on the partition of {path} add up to more than 100%")
        self.allocators.append(allocator)
        return allocator

    def __getitem__(self, name: str) -> "Allocator":
        return next(allocator for allocator in self.allocators if allocator.name == name)

    def beside(self, allocator: "Allocator") -> list["Allocator"]:
        return [other for other in self.allocators if other.device == allocator.device]

    def deciding(self) -> AbstractContextManager[bool]:
        """The lock under which one process at a time decides whether something fits."""
        return locked(f"{self._directory}/space")


class Allocator:
    """The share of a partition that one kind of data may take: images, downloads, storages or states."""

    def __init__(
        self, space: Space, name: str, path: str, percent: int, usage: Callable[[], int], ledger_path: str
    ) -> None:
        self.space, self.name, self.path, self.percent = space, name, path, percent
        self.ledger_path, self._usage = ledger_path, usage
        self.device = device_of(path)
        self.block = capacity(path).block

    @property
    def limit(self) -> int | None:
        return capacity(self.path).total * self.percent // 100 if self.percent else None

    def blocks(self, size: int) -> int:
        """The bytes of disk that a file of this size takes."""
        return size + -size % self.block

    def promised(self) -> Amount:
        """On the whole partition."""
        return sum((ledger.totals(other.ledger_path).promised for other in self.space.beside(self)), Amount())

    def headroom(self) -> Amount:
        """What could be reserved now, with no eviction."""
        # The ledger is read before the disk: bytes that are written meanwhile then count twice, and not never.
        promised, own = self.promised(), ledger.totals(self.ledger_path)
        free = capacity(self.path).free - promised
        if (limit := self.limit) is None:
            return free
        return Amount(min(free.bytes, max(0, limit - own.promised.bytes - own.written - self._usage())), free.inodes)

    def reserve(self, amount: Amount, evictor: Evictor | None = None) -> "Reservation":
        reservation = Reservation(self)
        try:
            reservation.resize(amount, evictor)
        except BaseException:
            reservation.release()
            raise
        return reservation

    def reserve_blocks(self, size: int, inodes: int = 1, evictor: Evictor | None = None) -> "Reservation":
        """What a file of this size takes."""
        return self.reserve(Amount(self.blocks(size), inodes), evictor)

    def make_room(self, need: Amount, evictor: Evictor | None) -> Amount:
        """Evict just enough, or nothing if all would not be enough. Returns the headroom. Call it while deciding."""
        while not (headroom := self.headroom()).covers(need):
            if evictor is None:
                raise self.shortage(need, Amount())
            gains = evictor.gains()
            headroom, gained, count = self.headroom(), Amount(), 0  # Looking may have cleared leftovers away.
            while not (headroom + gained).covers(need):
                if count == len(gains):
                    raise self.shortage(need, gained)
                gained += gains[count]
                count += 1
            if count:
                evictor.evict(count)
        return headroom

    def shortage(self, need: Amount, evictable: Amount, *, at_least: bool = False) -> NoSpaceError:
        free = self.headroom()
        unit = "inodes" if free.bytes + evictable.bytes >= need.bytes and free.inodes < need.inodes else "bytes"
        needed, available, gain = (getattr(amount, unit) for amount in (need, free, evictable))
        limited = unit == "bytes" and self.percent and free.bytes < (capacity(self.path).free - self.promised()).bytes
        figures = (
            f"{'at least ' if at_least else ''}{needed:,} {unit} needed",
            f"{available:,} free{f' within its limit of {self.percent}%' if limited else ''}",
            f"{gain:,} evictable",
        )
        error = NoSpaceError(f"not enough space in {self.path}: {', '.join(figures)}. Retire items, or free some")
        error.lacking = needed - available - gain if unit == "bytes" and not limited else None
        return error


class Reservation:
    """Space that is promised to its holder, and to nobody else. Leaving its block releases it."""

    def __init__(self, allocator: Allocator) -> None:
        self._allocator = allocator
        self._entry: ledger.LedgerEntry | None = ledger.LedgerEntry(allocator.ledger_path)
        self.remaining = Amount()
        self.written = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._entry is not None:
            self.release()

    def resize(self, amount: Amount, evictor: Evictor | None = None, *, spare: Amount | None = None) -> None:
        """Make what remains `amount`, plus up to `spare` if that is free. If it does not fit, nothing changes."""
        entry = self._open_entry()
        with self._allocator.space.deciding():
            headroom = self._allocator.make_room(amount - self.remaining, evictor)
            left_over = headroom + self.remaining - amount
            self.remaining = amount + left_over.at_most(spare or Amount())
            entry.record(self.remaining, self.written)

    def spend(self, amount: Amount) -> None:
        """Note that this much is now on the disk, where the partition itself shows it."""
        self.remaining -= amount
        self.written += amount.bytes
        self._open_entry().record(self.remaining, self.written)

    def release(self) -> None:
        """End it. What was written must be deleted again by now, or counted in its owner's usage."""
        self._open_entry().close()
        self._entry = None

    def _open_entry(self) -> ledger.LedgerEntry:
        if self._entry is None:
            raise StateError("the reservation has already been released")
        return self._entry
