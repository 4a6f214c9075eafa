"""Getting a write to fit: transactions, and between them the dry run that finds how much to evict."""

import math
from collections.abc import Hashable, Iterator
from contextlib import closing, contextmanager

from ocistore.cancellation import NEVER, Cancellation
from ocistore.errors import system_errors
from ocistore.formats.squashfs.codecs import LZ4, ZSTD
from ocistore.space.allocator import Reservation
from ocistore.space.partition import Amount
from ocistore.spec import limits
from ocistore.store.store import Store
from ocistore.store.write import staging
from ocistore.store.write.dry_run import DryRun, OverBudget
from ocistore.store.write.transaction import Transaction
from ocistore.store.write.writer import WriteOptions

# A dry run stops once it needs this much more than could ever be free. Until then the error can state the exact need.
_OVERSHOOT = 256 << 20
_CODECS = {"lz4": LZ4, "zstd": ZSTD}


class Ingest:
    """One write into the store, over all its attempts. Each must be given the same files."""

    def __init__(
        self, store: Store, *, verify_stored: bool = False, cancellation: Cancellation = NEVER, repacking: bool = False
    ) -> None:
        """With `repacking` it makes a pack whatever the settings say, of objects that are stored already."""
        self._store, self._allocator = store, store.space["images"]
        codec = _CODECS.get(store.settings.compression, LZ4) if repacking or store.writes_packs() else None
        most_unpacked = math.inf if repacking else limits.COMPRESSION_RATIO * self._most_room() + _OVERSHOOT
        self._options = WriteOptions(self._allocator.block, verify_stored, cancellation, codec, most_unpacked)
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
        dry_run = DryRun(store.layout, self._options, ceiling=self._most_room() + _OVERSHOOT)
        try:
            with closing(dry_run):
                yield dry_run
                dry_run.finish()
        except OverBudget:
            evictable = sum(store.evictor(keep=dry_run.found).gains(), Amount())
            raise allocator.shortage(dry_run.need, evictable, at_least=True) from None
        self._options.cancellation.check()
        self._reservation = allocator.reserve(dry_run.need, store.evictor(keep=dry_run.found))
        self._streams = dry_run.streams

    def _most_room(self) -> int:
        return self._allocator.headroom().bytes + self._store.usage()

    def _clear_leftovers(self) -> None:
        """After a crash, or a commit that failed half way. A device may go a long time before anyone runs gc."""
        if staging.any_dead(self._store.layout):
            self._store.collector.sweep()
