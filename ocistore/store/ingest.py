"""Getting a write to fit. It is tried as it is; if space runs out, it is rehearsed, room is made, and it runs again."""

import errno
from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from ocistore.errors import NoSpaceError
from ocistore.space.allocator import Reservation
from ocistore.space.partition import Amount
from ocistore.store.write import staging
from ocistore.store.write.dry_run import DryRun, OverBudget
from ocistore.store.write.transaction import Transaction
from ocistore.store.write.writer import Writer

if TYPE_CHECKING:
    from ocistore.store.store import Store

T = TypeVar("T")
R = TypeVar("R")

# Others may take the room that was made, or collect what was to be reused.
_ATTEMPTS = 3
# A dry run goes this far past all hope, so that the error can usually state the exact need.
_PAST_HOPE = 256 << 20


def write(store: "Store", build: Callable[[Writer], T], write_rows: Callable[[T], R], *, verify_stored: bool) -> R:
    """`build` adds files, and must bear being run several times. `write_rows` then names them in the catalog."""
    allocator = store.space["images"]
    _clear_leftovers(store)
    reservation, streams = allocator.reserve(Amount()), dict[Hashable, bytes]()
    attempt = 0
    while True:
        try:
            with (
                reservation,
                Transaction(store.layout, reservation, allocator.block, verify_stored=verify_stored) as transaction,
            ):
                transaction.streams = streams
                built = build(transaction)
                result = transaction.commit(store.catalog, partial(write_rows, built))
                reservation.accept()
                return result
        except BaseException as error:
            _clear_leftovers(store)
            attempt += 1
            if not _is_shortage(error) or attempt > _ATTEMPTS:
                raise
        reservation, streams = _make_room(store, build, verify_stored)


def _make_room(
    store: "Store", build: Callable[[Writer], T], verify_stored: bool
) -> tuple[Reservation, dict[Hashable, bytes]]:
    allocator = store.space["images"]
    ceiling = allocator.headroom().bytes + store.usage() + _PAST_HOPE
    dry_run = DryRun(store.layout, allocator.block, ceiling, verify_stored=verify_stored)
    try:
        build(dry_run)
    except OverBudget:
        evictable = sum(store.collector.eviction(dry_run.found).gains, Amount())
        raise allocator.shortage(dry_run.need, evictable, at_least=True) from None
    return allocator.reserve(dry_run.need, lambda: store.collector.eviction(dry_run.found)), dry_run.streams


def _clear_leftovers(store: "Store") -> None:
    """After a crash, or a commit that failed half way. A device may go a long time before anyone runs gc."""
    if staging.any_dead(store.layout):
        store.collector.sweep()


def _is_shortage(error: BaseException) -> bool:
    return isinstance(error, NoSpaceError) or (isinstance(error, OSError) and error.errno == errno.ENOSPC)
