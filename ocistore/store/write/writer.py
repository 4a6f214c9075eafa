"""What an import writes to. It is either a real `Transaction`, or a `DryRun` that only finds the need."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import sha256_of, zeros
from ocistore.linux.files import Buffer
from ocistore.space.partition import Amount
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.objects import Placement
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Layout, Ref

Pieces = Iterable[Buffer | int]
"""A file's content, in order. A number is a hole of that size."""

OVERHEAD = Amount(32 << 10, 3)
"""For the staging directory and the catalog's rows."""
_NAME_COST = 256  # A file's name stands in two directories, whose blocks are about half full.
_CLAIM_COST = 33


class Writer(ABC):
    """A stored file is trusted if its size is right. With `verify_stored` it is hashed, and replaced if damaged."""

    content: ContentStore
    """Reads what is stored, and the layers that have been added. Other added files it reads only if `is_real`."""
    is_real: bool

    def __init__(self, layout: Layout, block: int, *, verify_stored: bool) -> None:
        self._layout, self._block, self._verify_stored = layout, block, verify_stored
        self._stored = ContentStore(layout)
        self._placement = Placement(self._stored.objects)
        self.added: set[Ref] = set()
        self.found: set[Ref] = set()
        self.streams: dict[Hashable, bytes] = {}
        """The sha256 of each stream, by its key. Knowing it beforehand spares writing one that is stored already."""
        self.repairs = False

    @abstractmethod
    def _pay(self, size: int, inodes: int = 0) -> None: ...

    @abstractmethod
    def _claim(self, refs: list[Ref]) -> None: ...

    @abstractmethod
    def _write(self, ref: Ref, data: Buffer) -> None: ...

    @abstractmethod
    def _write_stream(self, kind: Kind, pieces: Pieces) -> bytes: ...

    def has(self, kind: Kind, raw: bytes, size: int | None = None) -> bool:
        """Whether the file is there. If so, it stays until the transaction ends."""
        return not self._lacking({(kind, raw): size})

    def stored_layer(self, diff_id: Digest) -> LayerIndex | None:
        """The layer, if it is there with all of its objects."""
        ref = Kind.LAYER, diff_id.raw
        if not self.has(*ref):
            return None
        index = self.content.layer(diff_id)
        sizes = {} if ref in self.added else index.object_sizes()  # The claim on the index covers its objects.
        return index if all(self._is_usable(Kind.OBJECT, raw, size) for raw, size in sizes.items()) else None

    def add(self, kind: Kind, data: Buffer) -> bytes:
        """Store a file under its sha256, and return that."""
        raw = hashlib.sha256(data).digest()
        if not self.has(kind, raw, len(data)):
            self._add((kind, raw), data)
        return raw

    def add_objects(self, contents: Mapping[bytes, bytes]) -> None:
        """As `add` for each, by its sha256, with one claim for them all."""
        for ref in self._lacking({(Kind.OBJECT, raw): len(data) for raw, data in contents.items()}):
            self._add(ref, contents[ref[1]])

    def add_document(self, data: bytes) -> Digest:
        return Digest.from_raw(self.add(Kind.BLOB, data))

    def add_layer(self, index: LayerIndex) -> None:
        if not self.has(Kind.LAYER, index.diff_id.raw):
            self._add((Kind.LAYER, index.diff_id.raw), index.encode())

    def add_erofs(self, name: bytes, image: bytearray) -> None:
        if not self.has(Kind.EROFS, name):
            self._add((Kind.EROFS, name), image + sha256_of([name, image]))

    def add_stream(self, kind: Kind, pieces: Pieces, key: Hashable) -> bytes:
        """As `add`, for a file too large for memory. `key` must name the same stream in each pass of an import."""
        known = self.streams.get(key)
        if known and self.has(kind, known):
            if Hashed(pieces).drain() != known:
                raise IntegrityError("the source has changed while it was being read")
            return known
        raw = self.streams[key] = self._write_stream(kind, pieces)
        return raw

    def _lacking(self, sizes: Mapping[Ref, int | None]) -> list[Ref]:
        """Those that are not there. The others are claimed before they are looked at, so that no gc comes between."""
        unknown = [ref for ref in sizes if ref not in self.added and ref not in self.found]
        if possible := [ref for ref in unknown if ref[0] is not Kind.OBJECT or self._placement.may_be_stored(ref[1])]:
            self._pay(_CLAIM_COST * len(possible))
            self._claim(possible)
            self.found.update(ref for ref in possible if self._is_usable(*ref, sizes[ref]))
        return [ref for ref in unknown if ref not in self.found]

    def _add(self, ref: Ref, data: Buffer) -> None:
        self._pay_for_file(ref, len(data) + -len(data) % self._block)
        self._write(ref, data)
        self.added.add(ref)

    def _pay_for_file(self, ref: Ref, size: int) -> None:
        self._pay(size + _NAME_COST, 1)
        if ref[0] is Kind.OBJECT and (directories := self._placement.add(ref[1])):
            self._pay(directories * self._block, directories)

    def _is_usable(self, kind: Kind, raw: bytes, size: int | None) -> bool:
        found = self._stored.directories[kind].size(raw)
        if found is None:
            return False
        is_usable = self._stored.is_intact(kind, raw) if self._verify_stored or size is None else found == size
        self.repairs |= not is_usable
        return is_usable


class Hashed:
    """Passes pieces on. `blocks` is what those so far take on a disk, the one just passed on included."""

    def __init__(self, pieces: Pieces, block: int = 1) -> None:
        self._pieces, self._block = pieces, block
        self._sha256 = hashlib.sha256()
        self.size = self.blocks = 0

    def __iter__(self) -> Iterator[Buffer | int]:
        covered = 0  # Where the last block that holds data ends.
        for piece in self._pieces:
            start = self.size
            if isinstance(piece, int):
                self.size += piece
                for chunk in zeros(piece):
                    self._sha256.update(chunk)
            else:
                self.size += len(piece)
                self._sha256.update(piece)
                end = self.size + -self.size % self._block
                self.blocks += end - max(covered, start - start % self._block)
                covered = end
            yield piece

    @property
    def raw(self) -> bytes:
        return self._sha256.digest()

    def drain(self) -> bytes:
        for _ in self:
            pass
        return self.raw
