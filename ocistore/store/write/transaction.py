"""The only way into the store.

New files gather in a staging directory, where nothing else looks. Committing syncs them, moves them into place, syncs
that, and only then writes the catalog's rows. So a file that is in place is whole, whenever the power went.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Self, TypeVar

from ocistore.linux.files import Buffer, opened, sync_filesystem, write_all
from ocistore.linux.writeback import Writeback
from ocistore.space.allocator import Reservation
from ocistore.space.budget import Budget
from ocistore.store.catalog import REPAIRS, USAGE, Catalog
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.locks import Leases
from ocistore.store.write.staging import Staging
from ocistore.store.write.writer import OVERHEAD, Hashed, Pieces, Writer

T = TypeVar("T")

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_MODE = 0o444


class Transaction(Writer):
    """Leaves nothing behind unless it is committed. It grows its reservation as far as free space goes."""

    is_real = True

    def __init__(self, layout: Layout, reservation: Reservation, block: int, *, verify_stored: bool) -> None:
        super().__init__(layout, block, verify_stored=verify_stored)
        self.content = ContentStore(self._locate)
        self._budget = Budget(reservation)
        with ExitStack() as stack:
            self._writeback = stack.enter_context(closing(Writeback(layout.root)))
            self._pay(OVERHEAD.bytes, OVERHEAD.inodes)
            self._leases = stack.enter_context(Leases(layout))
            with self._leases.no_sweep():
                self._staging = stack.enter_context(closing(Staging(layout)))
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._resources.close()

    def commit(self, catalog: Catalog, write_rows: Callable[[], T]) -> T:
        def change() -> T:
            if self.repairs:
                catalog.count(REPAIRS, 1)
            if self.added:
                catalog.count(USAGE, self._budget.spent - OVERHEAD.bytes)
            return write_rows()

        if self.added:
            self._writeback.finish()
        with self._leases.no_sweep():
            self._staging.needs_sweep = True
            self._publish()
            # Also when nothing was added: what we found may be another import's, put in place but not yet synced.
            sync_filesystem(self._layout.root)
            result = catalog.database.write(change)
            self._staging.needs_sweep = False
        return result

    def _publish(self) -> None:
        """Objects go first, so that a layer index never stands without them."""
        moved = set()
        for shard in self._new_shards:
            with suppress(OSError):  # Another import has made it meanwhile.
                os.rename(self._staging.shard(shard), f"{self._layout.objects}/{shard:02x}")
                moved.add(shard)
        for kind, raw in sorted(ref for ref in self.added if ref[0] is not Kind.OBJECT or ref[1][0] not in moved):
            source, target = self._staging.path(kind, raw), self._layout.path(kind, raw)
            try:
                os.rename(source, target)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.rename(source, target)

    def _pay(self, size: int, inodes: int = 0) -> None:
        self._budget.pay(size, inodes)
        self._writeback.wrote(size)

    def _claim(self, refs: list[Ref]) -> None:
        with self._leases.no_sweep():
            self._staging.claim(refs)

    def _add_shard(self, shard: int) -> None:
        self._staging.add_shard(shard)
        super()._add_shard(shard)

    def _write(self, ref: Ref, data: Buffer) -> None:
        fd = os.open(self._staging.path(*ref), _CREATE, _MODE)
        try:
            write_all(fd, data)
        finally:
            os.close(fd)

    def _write_stream(self, kind: Kind, pieces: Pieces) -> bytes:
        draft = f"{self._staging.directory}/draft-{os.urandom(4).hex()}"
        stream, paid = Hashed(pieces, self._block), 0
        with opened(draft, _CREATE, _MODE) as fd:
            for piece in stream:
                self._pay(stream.blocks - paid)
                paid = stream.blocks
                if isinstance(piece, int):
                    os.ftruncate(fd, os.lseek(fd, piece, os.SEEK_CUR))
                else:
                    write_all(fd, piece)
        ref = kind, stream.raw
        if self.has(*ref, stream.size):
            os.unlink(draft)
            self._budget.refund(paid)
        else:
            self._pay_for_file(ref, 0)
            os.rename(draft, self._staging.path(*ref))
            self.added.add(ref)
        return stream.raw

    def _locate(self, kind: Kind, raw: bytes) -> str:
        return (self._staging if (kind, raw) in self.added else self._layout).path(kind, raw)
