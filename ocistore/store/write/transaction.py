"""The only way into the store.

New files gather in a staging directory, where nothing else looks. Committing syncs them, moves them into place, syncs
that, and only then writes the catalog's rows. So a file that is in place is whole, whenever the power went.
"""

import os
from collections.abc import Container, Mapping
from contextlib import ExitStack, closing, suppress
from typing import Self

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import CHUNK, reader_chunks, verified
from ocistore.linux.files import Buffer, opened, write_all
from ocistore.linux.writeback import Writeback, files_in
from ocistore.space.allocator import Reservation
from ocistore.space.budget import Budget
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.store.catalog import REPAIRS, USAGE, Catalog
from ocistore.store.content import files
from ocistore.store.content.files import NewFiles
from ocistore.store.content.plain import NewObjects
from ocistore.store.content.reader import ContentStore, OpenFile
from ocistore.store.health.discard import discard_objects
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.locks import Leases
from ocistore.store.records import NO_CHANGES, Changes, Item, Record
from ocistore.store.write.staging import Staging
from ocistore.store.write.writer import OVERHEAD, MeasuredPieces, WriteOptions, Writer


class _WithNewFiles(ContentStore):
    """The stored files, and those that a transaction has added."""

    def __init__(self, layout: Layout, new: Mapping[Kind, NewFiles], added: Container[Ref]) -> None:
        super().__init__(layout)
        self._new, self._added = new, added

    def open_file(self, kind: Kind, raw: bytes, size: int | None = None) -> OpenFile:
        return self._new[kind].open(raw, size) if (kind, raw) in self._added else super().open_file(kind, raw, size)


class Transaction(Writer):
    """A writer whose files are really stored. It leaves nothing behind unless it is committed.

    It grows its reservation as far as free space goes.
    """

    def __init__(self, layout: Layout, catalog: Catalog, reservation: Reservation, options: WriteOptions) -> None:
        super().__init__(layout, options)
        self._catalog = catalog
        self._budget = Budget(reservation)
        with ExitStack() as stack:
            self._writeback = stack.enter_context(Writeback(layout.root))
            self._pay(OVERHEAD.bytes, OVERHEAD.inodes)
            self._leases = stack.enter_context(Leases(layout))
            with self._leases.no_sweep():
                self._staging = stack.enter_context(closing(Staging(layout)))
            self._resources = stack.pop_all()
        staging, stored = self._staging.directory, self._stored
        self._new = {kind: NewFiles(staging, f"{kind:d}", stored.directories[kind]) for kind in Kind}
        self._new[Kind.OBJECT] = NewObjects(staging, stored.objects.plain, self._shards)
        self._pack_path = f"{staging}/pack"
        self.content = _WithNewFiles(layout, self._new, self.added)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()
        self._resources.close()

    def can_read(self, ref: Ref) -> bool:
        return True

    def repack(self, raw: bytes) -> bool:
        """Copy a stored object into the new pack, where it will take the old copy's place. Not if it is damaged."""
        pack = self._open_pack()
        with suppress(IntegrityError), closing(self._stored.objects.open(raw)) as file:
            chunks = verified(reader_chunks(file, 0, file.size), Digest.from_raw(raw), file.size)
            if file.size <= CHUNK:
                pack.add(raw, b"".join(chunks))
                return True
            try:
                pack.keep(raw, pack.add_stream(chunks))
            except IntegrityError:
                pack.take_back()
                raise
            return True
        return False

    def commit(self, records: Mapping[ItemName, Record], changes: Changes = NO_CHANGES) -> list[Item]:
        """Make the files durable, and then write the catalog. Up to that write it can still be cancelled."""

        def write_catalog() -> list[Item]:
            self.cancellation.check()
            if self.damaged:
                self._catalog.count(REPAIRS, 1)
            if self.added or has_pack:
                self._catalog.count(USAGE, self._budget.spent - self._overhead)
            return self._catalog.commit(records, changes)

        has_pack = self._finish_pack()
        if self.added or has_pack:
            self._writeback.sync(files_in(self._staging.directory))
        with self._leases.no_sweep():
            self._staging.needs_sweep = True
            self._publish(has_pack)
            # Also when nothing was added: what we found may be another import's, put in place but not yet synced.
            self._writeback.sync()
            items = self._catalog.atomically(write_catalog)
            self._staging.needs_sweep = False
        return items

    def _publish(self, has_pack: bool) -> None:
        """Objects go first, so that a layer index never stands without them."""
        if has_pack:
            self._stored.objects.packs.publish(self._pack_path)
        for kind in Kind:
            self._new[kind].publish(raw for added, raw in self.added if added is kind)
        if replaced := [raw for kind, raw in self.damaged if kind is Kind.OBJECT and self._is_added(kind, raw)]:
            discard_objects(self._stored, replaced)

    def _pay(self, size: int, inodes: int = 0) -> None:
        if size < 0:
            self._budget.refund(-size)
        else:
            self._budget.pay(size, inodes)
            self._writeback.wrote(size)

    def _create_pack(self) -> int:
        return self._resources.enter_context(opened(self._pack_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL))

    def _claim(self, refs: list[Ref]) -> None:
        with self._leases.no_sweep():
            self._staging.claim(refs)

    def _write(self, ref: Ref, data: Buffer) -> None:
        fd = self._new[ref[0]].create(ref[1])
        try:
            write_all(fd, data)
        finally:
            os.close(fd)

    def _write_stream(self, kind: Kind, stream: MeasuredPieces) -> None:
        draft = f"{self._staging.directory}/draft-{os.urandom(4).hex()}"
        fd, paid = files.create(draft), 0
        try:
            for piece in stream:
                self._pay(stream.blocks - paid)
                paid = stream.blocks
                if isinstance(piece, int):
                    os.ftruncate(fd, os.lseek(fd, piece, os.SEEK_CUR))
                else:
                    write_all(fd, piece)
        finally:
            os.close(fd)
        ref = kind, stream.tally.digest.raw
        if self.has(*ref, stream.tally.size):
            os.unlink(draft)
            self._pay(-paid)
        else:
            self._pay_for_file(ref, 0)
            self._new[kind].adopt(draft, ref[1])
            self.added.add(ref)
