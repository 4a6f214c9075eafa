"""Applying a delta, as a stream into the store, and proving the result."""

from collections.abc import Iterator
from contextlib import closing, nullcontext

import zstandard

from ocistore.delta.base import NEW, SAME, Base
from ocistore.delta.listing import decode_listing, tree_digest
from ocistore.delta.patch import WINDOW, read_patch
from ocistore.delta.wire import Payload, damaged, number, read_number
from ocistore.errors import IntegrityError
from ocistore.formats.chunks import CHUNK, ZEROS, ChunkReader
from ocistore.formats.squashfs.image import SquashFile
from ocistore.formats.tar import Member, TarReader
from ocistore.formats.threads import read_ahead
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import IndexBuilder, LayerIndex, Section
from ocistore.store.content.reader import backing
from ocistore.store.content.tar_hash import TarHash
from ocistore.store.content.tree_index import encode_tree
from ocistore.store.layout import Kind
from ocistore.store.records import Form, Layer, Stack
from ocistore.store.write.unpack import Contents
from ocistore.store.write.writer import Writer
from ocistore.tree.entry import Entry
from ocistore.tree.merge import Merge

_REMEDY = "the delta or its base is damaged. `ocistore verify` checks the base"


class Applier:
    """The reader of a delta's payload. The base must be in use, so that its files stay."""

    def __init__(self, writer: Writer, base: Base, stream: ChunkReader) -> None:
        self._writer, self._base, self._stream = writer, base, stream
        self._last = self._files = self._holes = 0
        self._steps, self._contents = bytearray(), Contents(writer)

    def tars(self, diff_ids: tuple[Digest, ...]) -> Stack:
        """The layers of a service. The delta holds those that the base lacks."""
        indexes = {index.diff_id: index for index in self._base.layers}
        for diff_id in diff_ids:
            if diff_id not in indexes:
                indexes[diff_id] = self._tar(diff_id)
        return tuple(Layer(Form.TAR, diff_id, indexes[diff_id].size) for diff_id in diff_ids)

    def component(self, payload: Payload, base_stack: Stack) -> Stack:
        listing = b"".join(self._metadata(limits.LAYER_METADATA))
        entries, kept, changed = list(decode_listing(listing)), [], []
        for position, entry in enumerate(entries):
            if entry.size:
                how, old = self._step()
                if how == SAME and old:
                    kept.append(_same_size(old, entry))
                    entries[position] = entry._replace(content=old.content)
                else:
                    changed.append(self._store_sparse(entry, self._chunks(old, entry.size)))
                    entries[position] = entry._replace(content=changed[-1])
        self._contents.flush()
        promised, of_kept = self._stream.exactly(32), self._stream.exactly(32)
        if promised != tree_digest(listing + self._steps, changed) or not self._are_right(kept, of_kept, base_stack):
            raise IntegrityError(f"the files that the delta gives are not those that it promises: {_REMEDY}")
        return self._raw(entries) if payload is Payload.RAW else self._tree(entries, base_stack)

    def _are_right(self, kept: list[Entry], promised: bytes, base_stack: Stack) -> bool:
        content = self._writer.content
        if any(layer.form is Form.INCREMENT for layer in base_stack):  # It only claims the base's digest.
            return promised == tree_digest(b"", (content.hashed(entry.content, entry.size) for entry in kept))
        # The base's digest fixes every file in it, so hashing what stores them proves them, with no inflating.
        return all(content.is_intact(*ref) for ref in {backing(entry.content) for entry in kept} if ref)

    def _raw(self, entries: list[Entry]) -> Stack:
        if len(entries) != 1 or not isinstance(entries[0].content, bytes):
            raise damaged("a raw image is not one file")
        raw = entries[0].content or self._writer.add(Kind.OBJECT, b"")
        return (Layer(Form.RAW, Digest.from_raw(raw), entries[0].size),)

    def _tree(self, entries: list[Entry], base_stack: Stack) -> Stack:
        Merge().add_tree(entries)  # Entries that make no tree are refused now, not at the first read.
        index = encode_tree(entries)
        self._writer.add_layer(index)
        needed = {entry.content.blob for entry in entries if isinstance(entry.content, SquashFile)}
        images = (layer for layer in base_stack if layer.digest.raw in needed)
        return (*images, Layer(Form.TREE, index.diff_id, index.size))

    def _tar(self, diff_id: Digest) -> LayerIndex:
        framing, builder = Section(), IndexBuilder()
        with TarHash(self._writer.content.layout) as tar_hash:
            # The framing comes whole before the contents, so it is set aside, compressed.
            for chunk in self._metadata(limits.DELTA_FRAMING):
                framing.add(chunk)

            def keep(data: bytes) -> None:
                builder.add_framing(data)
                tar_hash.add(data)

            headers = ChunkReader(zstandard.ZstdDecompressor().read_to_iter(framing.finish(), write_size=CHUNK))
            for member in TarReader(headers, keep):
                builder.add_entry(
                    member.entry, self._content(member, tar_hash) if member.entry.size else b"", member.extents
                )
            self._contents.flush()
            found = tar_hash.finish()
        if found != diff_id:
            raise IntegrityError(f"the delta gives a layer with the diff_id {found}, not {diff_id}: {_REMEDY}")
        index = builder.finish(diff_id, tar_hash.size)
        self._writer.add_layer(index)
        return index

    def _content(self, member: Member, tar_hash: TarHash) -> bytes:
        how, old = self._step()
        if how != SAME or old is None:
            return self._store(member, map(tar_hash.add, self._chunks(old, member.stored)))
        _same_size(old, member.entry)
        if isinstance(old.content, bytes) and member.extents is None:
            tar_hash.add_object(old.content, old.size)
            return old.content
        return self._store(
            member, map(tar_hash.add, self._writer.content.chunks(old.content, old.size, member.extents))
        )

    def _store(self, member: Member, chunks: Iterator[bytes]) -> bytes:
        self._files += 1
        return self._contents.add(ChunkReader(chunks), member, ("delta", self._files))

    def _store_sparse(self, entry: Entry, chunks: Iterator[bytes]) -> bytes:
        """A SquashFS keeps no run of zeros, so its successor must not grow by them."""
        if entry.size <= CHUNK:
            return self._store(Member(entry, entry.size, None), chunks)
        self._files += 1
        return self._writer.add_stream(Kind.OBJECT, self._with_holes(chunks), ("delta", self._files))

    def _with_holes(self, chunks: Iterator[bytes]) -> Iterator[memoryview | int]:
        for chunk in chunks:
            for piece in (memoryview(chunk)[start : start + CHUNK] for start in range(0, len(chunk), CHUNK)):
                is_hole = ZEROS.startswith(piece)
                self._holes += len(piece) * is_hole
                limits.check(self._holes, limits.HOLES, "the size of the holes in a delta's files")
                yield len(piece) if is_hole else piece

    def _metadata(self, most: int) -> Iterator[bytes]:
        old, old_size = self._base.metadata(read_number(self._stream, limits.LAYERS))
        return read_patch(self._stream, old, old_size, read_number(self._stream, most))

    def _step(self) -> tuple[int, Entry | None]:
        how = read_number(self._stream, NEW)
        if how == NEW:
            return how, None
        self._last += read_number(self._stream, len(self._base.files) - 1 - self._last, -self._last)
        self._steps += number(self._last)
        return how, self._base.files[self._last]

    def _chunks(self, old: Entry | None, size: int) -> Iterator[bytes]:
        if old is None:
            yield from map(bytes, self._stream.pieces(size))
            return
        with closing(self._writer.content.open(old.content, old.size)) as reader:
            windows = read_patch(self._stream, reader, old.size, size)
            with read_ahead(windows, depth=1) if size > WINDOW else nullcontext(windows) as chunks:
                yield from chunks


def _same_size(old: Entry, new: Entry) -> Entry:
    if old.size != new.size:
        raise damaged("it takes a file from the base that has another size")
    return old
