"""Getting a write to fit: transactions, and between them the dry run that finds how much to evict."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from ocistore.cancellation import NEVER, Cancellation
from ocistore.errors import system_errors
from ocistore.space.allocator import Reservation
from ocistore.space.partition import Amount
from ocistore.store.store import Store
from ocistore.store.write import staging
from ocistore.store.write.dry_run import DryRun, OverBudget
from ocistore.store.write.transaction import Transaction
from ocistore.store.write.writer import WriteOptions

# A dry run stops once it needs this much more than could ever be free. Until then the error can state the exact need.
_OVERSHOOT = 256 << 20


class Ingest:
    """One write into the store, over all its attempts. Each must be given the same files."""

    def __init__(self, store: Store, *, verify_stored: bool = False, cancellation: Cancellation = NEVER) -> None:
        self._store, self._allocator = store, store.space["images"]
        self._options = WriteOptions(self._allocator.block, verify_stored, cancellation)
        self._reservation: Reservation | None = None
        self._streams: dict[Hashable, bytes] = {}
        self._clear_leftovers()

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """An attempt. It has the room that was made for it and whatever else is free; past that it is NoSpaceError."""
        reservation, self._reservation = self._reservation or self._allocator.reserve(Amount()), None
        try:
            with (
                system_errors(),
                reservation,
                Transaction(self._store.layout, self._store.catalog, reservation, self._options) as transaction,
            ):
                transaction.streams = self._streams
                yield transaction
        except BaseException:
            self._clear_leftovers()
            raise

    @contextmanager
    def making_room(self) -> Iterator[DryRun]:
        """A dry run. When its block ends, just enough is evicted for the next transaction; or nothing, and it fails."""
        store, allocator = self._store, self._allocator
        dry_run = DryRun(store.layout, self._options, ceiling=allocator.headroom().bytes + store.usage() + _OVERSHOOT)
        try:
            yield dry_run
        except OverBudget:
            evictable = sum(store.evictor(keep=dry_run.found).gains(), Amount())
            raise allocator.shortage(dry_run.need, evictable, at_least=True) from None
        self._options.cancellation.check()
        self._reservation = allocator.reserve(dry_run.need, store.evictor(keep=dry_run.found))
        self._streams = dry_run.streams

    def _clear_leftovers(self) -> None:
        """After a crash, or a commit that failed half way. A device may go a long time before anyone runs gc."""
        if staging.any_dead(self._store.layout):
            self._store.collector.sweep()
