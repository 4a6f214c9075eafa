"""The only way into the store.

New files gather in a staging directory, where nothing else looks. Committing syncs them, moves them into place, syncs
that, and only then writes the catalog's rows. So a file that is in place is whole, whenever the power went.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping
from typing import Self

from ocistore.formats.chunks import zeros
from ocistore.linux.files import Buffer, opened, sync_filesystem, write_all
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.store.catalog import Catalog
from ocistore.store.content import ContentStore
from ocistore.store.items import Item, Record
from ocistore.store.layer_index import LayerIndex
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.leases import Leases
from ocistore.store.staging import Staging

REPAIRS = "repairs"
"""A counter that tells the mount daemon when the kernel may have cached damaged bytes."""

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_MODE = 0o444


class Transaction:
    """Leaves nothing behind unless it is committed.

    A stored file is taken on trust if its size is right. With `thorough` it is hashed, and replaced if damaged.
    """

    def __init__(self, layout: Layout, catalog: Catalog, *, thorough: bool) -> None:
        self._layout, self._catalog, self._thorough = layout, catalog, thorough
        self._staged: set[Ref] = set()
        self._found: set[Ref] = set()
        self._repairing = False
        self._leases = Leases(layout)
        try:
            with self._leases.no_sweep():
                self._staging = Staging(layout)
        except BaseException:
            self._leases.close()
            raise
        self.content = ContentStore(self._locate)
        """Reads what is stored, and what this transaction has added."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._staging.close()
        self._leases.close()

    def has(self, kind: Kind, raw: bytes, size: int | None = None) -> bool:
        """Whether the file is there. If so, it stays until the transaction ends."""
        ref = kind, raw
        if ref in self._staged or ref in self._found:
            return True
        path = self._layout.path(kind, raw)
        if not os.access(path, os.F_OK):
            return False
        with self._leases.no_sweep():
            self._staging.claim(kind, raw)
        if not self._is_usable(kind, raw, size):
            self._repairing = True
            return False
        self._found.add(ref)
        return True

    def stored_layer(self, diff_id: Digest) -> LayerIndex | None:
        """The layer, if it is there with all of its objects."""
        ref = Kind.LAYER, diff_id.raw
        if not self.has(*ref):
            return None
        index = self.content.layer(diff_id)
        if ref not in self._staged:
            sizes = {entry.content: entry.size for entry in index.entries()}
            # The claim on the index covers its objects.
            if not all(self._is_usable(Kind.OBJECT, raw, sizes[raw]) for raw in index.objects()):
                self._found.remove(ref)
                return None
        return index

    def add(self, kind: Kind, data: Buffer) -> bytes:
        """Store a file under its sha256, and return that."""
        raw = hashlib.sha256(data).digest()
        if not self.has(kind, raw, len(data)):
            self._write(kind, raw, data)
        return raw

    def add_document(self, data: bytes) -> Digest:
        return Digest.from_raw(self.add(Kind.BLOB, data))

    def add_layer(self, index: LayerIndex) -> None:
        if not self.has(Kind.LAYER, index.diff_id.raw):
            self._write(Kind.LAYER, index.diff_id.raw, index.encode())

    def add_stream(self, kind: Kind, pieces: Iterable[Buffer | int]) -> bytes:
        """As `add`, for a file too large for memory. A number among the pieces is a hole of that size."""
        draft = f"{self._staging.directory}/draft-{os.urandom(4).hex()}"
        digest, size = hashlib.sha256(), 0
        with opened(draft, _CREATE, _MODE) as fd:
            for piece in pieces:
                if isinstance(piece, int):
                    for chunk in zeros(piece):
                        digest.update(chunk)
                    size = os.lseek(fd, piece, os.SEEK_CUR)
                    os.ftruncate(fd, size)
                else:
                    digest.update(piece)
                    write_all(fd, piece)
                    size += len(piece)
        raw = digest.digest()
        if self.has(kind, raw, size):
            os.unlink(draft)
        else:
            os.rename(draft, self._staging.path(kind, raw))
            self._staged.add((kind, raw))
        return raw

    def commit(self, records: Mapping[ItemName, Record]) -> list[Item]:
        def write_rows() -> list[Item]:
            if self._repairing:
                self._catalog.count(REPAIRS, 1)
            return [self._catalog.add(name, record) for name, record in records.items()]

        if self._staged:
            sync_filesystem(self._layout.root)
        with self._leases.no_sweep():
            self._publish()
            # Also when nothing was staged: what we found may be another import's, put in place but not yet synced.
            sync_filesystem(self._layout.root)
            return self._catalog.database.write(write_rows)

    def _publish(self) -> None:
        for kind, raw in sorted(self._staged):  # Objects first, so that a layer index never stands without them.
            source, target = self._staging.path(kind, raw), self._layout.path(kind, raw)
            try:
                os.rename(source, target)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.rename(source, target)

    def _write(self, kind: Kind, raw: bytes, data: Buffer) -> None:
        fd = os.open(self._staging.path(kind, raw), _CREATE, _MODE)
        try:
            write_all(fd, data)
        finally:
            os.close(fd)
        self._staged.add((kind, raw))

    def _is_usable(self, kind: Kind, raw: bytes, size: int | None) -> bool:
        if self._thorough or size is None:
            return self.content.is_sound(kind, raw)
        try:
            return os.stat(self._locate(kind, raw)).st_size == size
        except FileNotFoundError:
            return False

    def _locate(self, kind: Kind, raw: bytes) -> str:
        return (self._staging if (kind, raw) in self._staged else self._layout).path(kind, raw)
