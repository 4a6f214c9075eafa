"""What an install writes its files to: a real `Transaction`, or a `DryRun` that only finds the space needed."""

import hashlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

from ocistore.cancellation import Cancellation
from ocistore.errors import IntegrityError
from ocistore.formats.chunks import Tally, sha256_of, zeros
from ocistore.linux.files import Buffer
from ocistore.space.partition import Amount
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.plain import Shards
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.record_codec import encode_record
from ocistore.store.records import Layer, Record
from ocistore.store.write.new_pack import NewPack

Pieces = Iterable[Buffer | int]
"""A file's content, in order. A number is a hole of that size."""

OVERHEAD = Amount(32 << 10, 3)
"""For the staging directory, and the pages of the catalog that any commit touches."""
_NAME_COST = 256  # A file's name stands in two directories, whose blocks are about half full.
_CLAIM_COST = 33


class WriteOptions(NamedTuple):
    """How a writer goes about its work."""

    block: int
    """The size of the filesystem's blocks."""
    verify_stored: bool
    """Whether a file that is already stored is hashed, and replaced if damaged. Otherwise the right size will do."""
    cancellation: Cancellation
    codec: int | None
    """Of the pack that new objects go into; None if they are to be plain."""
    most_unpacked: float
    """How many bytes the objects of that pack may add up to."""


class Writer(ABC):
    """The files of one install. It stores each that the store lacks, and keeps each that it has from being swept."""

    content: ContentStore
    """Reads what is stored, and as much of what has been added as `can_read` says."""

    def __init__(self, layout: Layout, options: WriteOptions) -> None:
        self._layout, self._block, self._verify_stored = layout, options.block, options.verify_stored
        self.cancellation = options.cancellation
        self._stored = ContentStore(layout)
        self._stored.objects.packs.refresh()
        self._shards = Shards(self._stored.objects.plain)
        self._codec, self._most_unpacked = options.codec, options.most_unpacked
        self._pack: NewPack | None = None
        self.added: set[Ref] = set()
        """The new files, other than the objects in the pack."""
        self.found: set[Ref] = set()
        self.streams: dict[Hashable, bytes] = {}
        """The sha256 of each stream, by its key. Knowing it beforehand spares writing one that is stored already."""
        self.damaged: set[Ref] = set()
        """The stored files that have been found damaged."""
        self._overhead = OVERHEAD.bytes
        """What has been paid for that is no stored file."""

    @abstractmethod
    def can_read(self, ref: Ref) -> bool:
        """Whether `content` can read a blob or a layer index that has been added or found."""

    @abstractmethod
    def _pay(self, size: int, inodes: int = 0) -> None:
        """A negative size is given back."""

    @abstractmethod
    def _create_pack(self) -> int | None:
        """A descriptor to write the pack through, if it is really to be written."""

    @abstractmethod
    def _claim(self, refs: list[Ref]) -> None: ...

    @abstractmethod
    def _write(self, ref: Ref, data: Buffer) -> None: ...

    @abstractmethod
    def _write_stream(self, kind: Kind, stream: "MeasuredPieces") -> None: ...

    def has(self, kind: Kind, raw: bytes, size: int | None = None) -> bool:
        """Whether the file is there. If so, it stays until the transaction ends."""
        return not self._lacking(kind, {raw: size})

    def stored_layer(self, diff_id: Digest) -> LayerIndex | None:
        """The layer, if it is there with all of its objects."""
        ref = Kind.LAYER, diff_id.raw
        if not self.has(*ref):
            return None
        index = self.content.layer(diff_id)
        sizes = {} if ref in self.added else index.object_sizes()  # The claim on the index covers its objects.
        stored = {raw: size for raw, size in sizes.items() if not self._is_added(Kind.OBJECT, raw)}
        return index if len(self._usable(Kind.OBJECT, stored)) == len(stored) else None

    def has_layer(self, layer: Layer) -> bool:
        """As `has`, for a layer of any form with all that belongs to it."""
        return bool(self.stored_layer(layer.digest) if layer.ref[0] is Kind.LAYER else self.has(*layer.ref, layer.size))

    def allow_for(self, record: Record) -> None:
        """Count the space that a record's row will take in the catalog and its copy, whose pages are half full."""
        size = 4 * len(encode_record(record))
        self._pay(size)
        self._overhead += size

    def add(self, kind: Kind, data: Buffer) -> bytes:
        """Store a file under its sha256, and return that."""
        raw = hashlib.sha256(data).digest()
        if not self.has(kind, raw, len(data)):
            self._add((kind, raw), data)
        return raw

    def add_objects(self, contents: Mapping[bytes, bytes]) -> None:
        """As `add` for each, by its sha256, with one claim for them all."""
        for raw in self._lacking(Kind.OBJECT, {raw: len(data) for raw, data in contents.items()}):
            self._add((Kind.OBJECT, raw), contents[raw])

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
        stream, known = MeasuredPieces(pieces, self._block, self.cancellation), self.streams.get(key)
        if known and self.has(kind, known):
            deque(stream, maxlen=0)
            if stream.tally.digest.raw != known:
                raise IntegrityError("the source has changed while it was being read")
        elif kind is Kind.OBJECT and self._codec:
            pack = self._open_pack()
            placement = pack.add_stream(pack.counting(stream))
            if self.has(kind, stream.tally.digest.raw, placement.size):
                pack.take_back()
            else:
                pack.keep(stream.tally.digest.raw, placement)
        else:
            self._write_stream(kind, stream)
        raw = self.streams[key] = stream.tally.digest.raw
        return raw

    def close(self) -> None:
        if self._pack is not None:
            self._pack.close()

    def _lacking(self, kind: Kind, sizes: Mapping[bytes, int | None]) -> list[bytes]:
        """The files that are not there. The others are claimed before they are looked at, so no gc comes between."""
        self.cancellation.check()
        unknown = [raw for raw in sizes if not self._is_added(kind, raw) and (kind, raw) not in self.found]
        if possible := {raw: sizes[raw] for raw in unknown if kind is not Kind.OBJECT or self._may_be_stored(raw)}:
            self._pay(_CLAIM_COST * len(possible))
            self._claim([(kind, raw) for raw in possible])
            self.found.update((kind, raw) for raw in self._usable(kind, possible))
        return [raw for raw in unknown if (kind, raw) not in self.found]

    def _is_added(self, kind: Kind, raw: bytes) -> bool:
        return raw in self._pack.objects if self._pack and kind is Kind.OBJECT else (kind, raw) in self.added

    def _may_be_stored(self, raw: bytes) -> bool:
        """False where that is known with no system call, as for every object of a new store."""
        return self._shards.may_have(raw) or self._stored.objects.packs.newest_place(raw) is not None

    def _usable(self, kind: Kind, sizes: Mapping[bytes, int | None]) -> list[bytes]:
        usable = []
        for (raw, size), found in zip(sizes.items(), self._stored.sizes(kind, sizes), strict=True):
            if found is None:
                continue
            if self._stored.is_intact(kind, raw) if self._verify_stored or size is None else found == size:
                usable.append(raw)
            else:
                self.damaged.add((kind, raw))
        return usable

    def _add(self, ref: Ref, data: Buffer) -> None:
        if ref[0] is Kind.OBJECT and self._codec:
            pack = self._open_pack()
            pack.count(len(data))
            pack.add(ref[1], data)
            return
        self._pay_for_file(ref, len(data) + -len(data) % self._block)
        self._write(ref, data)
        self.added.add(ref)

    def _pay_for_file(self, ref: Ref, size: int) -> None:
        self._pay(size + _NAME_COST, 1)
        if ref[0] is Kind.OBJECT and (directories := self._shards.add(ref[1])):
            self._pay(directories * self._block, directories)

    def _open_pack(self) -> NewPack:
        if self._pack is None:
            assert self._codec is not None
            self._pay(_NAME_COST + self._block, 1)  # The block is for the list of its extents.
            self._pack = NewPack(self._create_pack(), self._codec, self._block, self._pay, self._most_unpacked)
        return self._pack

    def _finish_pack(self) -> bool:
        """Returns whether there is one. It may have been begun only for a stream that was stored already."""
        if self._pack is None:
            return False
        if not self._pack.objects:
            self._pack.file.truncate(0)
            return False
        self._pack.finish()
        return True


class MeasuredPieces:
    """A stream of pieces, hashed and measured as it passes. `blocks` is the disk that those so far would take."""

    def __init__(self, pieces: Pieces, block: int, cancellation: Cancellation) -> None:
        self._pieces, self._block, self._cancellation = pieces, block, cancellation
        self.tally = Tally()
        self.blocks = 0

    def __iter__(self) -> Iterator[Buffer | int]:
        covered = 0  # Where the last block that holds data ends.
        for piece in self._pieces:
            self._cancellation.check()
            start = self.tally.size
            if isinstance(piece, int):
                for chunk in zeros(piece):
                    self.tally.add(chunk)
            else:
                self.tally.add(piece)
                end = self.tally.size + -self.tally.size % self._block
                self.blocks += end - max(covered, start - start % self._block)
                covered = end
            yield piece
