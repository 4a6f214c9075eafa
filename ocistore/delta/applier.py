"""Applying a delta, as a stream into the store, and proving the result."""

from collections import deque
from collections.abc import Hashable, Iterator
from concurrent.futures import Future

import zstandard

from ocistore.delta.base import Base
from ocistore.delta.listing import decode_listing, tree_digest
from ocistore.delta.patch import read_patch
from ocistore.delta.steps import Step, Steps
from ocistore.delta.wire import Payload, damaged, read_number
from ocistore.errors import IntegrityError
from ocistore.formats.chunks import CHUNK, ZEROS, ChunkReader
from ocistore.formats.squashfs.image import SquashFile
from ocistore.formats.tar import Member, TarReader
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import IndexBuilder, LayerIndex, Section
from ocistore.store.content.reader import backing
from ocistore.store.content.tar_hash import TarHash
from ocistore.store.content.tree_index import encode_tree
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import Form, Layer, Stack
from ocistore.store.write.unpack import Contents
from ocistore.store.write.writer import Writer
from ocistore.tree.entry import Entry
from ocistore.tree.merge import Merge

_REMEDY = "the delta or its base is damaged. `ocistore verify` checks the base"


class Applier:
    """The reader of a delta's payload. The base must be in use, so that its files stay. Close it."""

    def __init__(self, writer: Writer, base: Base, stream: ChunkReader, key: Hashable) -> None:
        """`key` tells this delta from the others of one install."""
        self._writer, self._base, self._stream, self._key = writer, base, stream, key
        self._files = self._holes = 0
        self._steps, self._contents = Steps(writer.content, base, stream), Contents(writer)

    def close(self) -> None:
        self._steps.close()

    def tars(self, diff_ids: tuple[Digest, ...]) -> Stack:
        """The layers of a service. The delta holds those that the base lacks."""
        indexes = {index.diff_id: index for index in self._base.layers}
        for diff_id in diff_ids:
            if diff_id not in indexes:
                indexes[diff_id] = self._tar(diff_id)
        return tuple(Layer(Form.TAR, diff_id, indexes[diff_id].size) for diff_id in diff_ids)

    def component(self, payload: Payload, base_stack: Stack) -> Stack:
        # A SquashFS is one large file, so another core hashes it meanwhile.
        images = {layer.ref for layer in base_stack if layer.form is Form.SQUASHFS}
        verdicts = {ref: self._steps.thread.submit(self._writer.content.is_intact, *ref) for ref in images}
        listing = b"".join(self._metadata(limits.LAYER_METADATA))
        entries, kept, changed = [], [], []
        for (entry, _, _), same, chunks in self._steps.read(Member(e, e.size, None) for e in decode_listing(listing)):
            content = entry.content
            if same:
                kept.append(same)
                content = same.content
            elif entry.size:
                changed.append(content := self._store_sparse(entry, chunks))
            entries.append(Entry(*entry[:-1], content))
        self._contents.flush()
        promised, of_kept = self._stream.exactly(32), self._stream.exactly(32)
        found = tree_digest(listing + self._steps.named, changed)
        if found != promised or not self._are_right(kept, of_kept, base_stack, verdicts):
            raise IntegrityError(f"the files that the delta gives are not those that it promises: {_REMEDY}")
        return self._raw(entries) if payload is Payload.RAW else self._tree(entries, base_stack)

    def _are_right(self, kept: list[Entry], promised: bytes, base: Stack, verdicts: dict[Ref, Future[bool]]) -> bool:
        content = self._writer.content
        if any(layer.form is Form.INCREMENT for layer in base):  # It only claims the base's digest.
            return promised == tree_digest(b"", (content.hashed(entry.content, entry.size) for entry in kept))
        # The base's digest fixes every file in it, so hashing what stores them proves them, with no inflating.
        refs = filter(None, {backing(entry.content) for entry in kept})
        return all(verdicts[ref].result() if ref in verdicts else content.is_intact(*ref) for ref in refs)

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
        section, builder = Section(), IndexBuilder()
        with TarHash(self._writer.content.layout) as tar_hash:
            # The framing comes whole before the contents, so it is set aside, compressed.
            for chunk in self._metadata(limits.DELTA_FRAMING):
                section.add(chunk)
            framing = _Framing(section.finish())
            for step in self._steps.read(framing.members()):
                for data in framing.up_to_next_content():
                    builder.add_framing(tar_hash.add(data))
                builder.add_entry(step.member.entry, self._content(step, tar_hash), step.member.extents)
            for data in framing.rest():
                builder.add_framing(tar_hash.add(data))
            self._contents.flush()
            found = tar_hash.finish()
        if found != diff_id:
            raise IntegrityError(f"the delta gives a layer with the diff_id {found}, not {diff_id}: {_REMEDY}")
        index = builder.finish(diff_id, tar_hash.size)
        self._writer.add_layer(index)
        return index

    def _content(self, step: Step, tar_hash: TarHash) -> bytes:
        member, same, chunks = step
        if same and isinstance(same.content, bytes) and member.extents is None:
            tar_hash.add_object(same.content, same.size)
            return same.content
        if same:
            chunks = self._writer.content.chunks(same.content, same.size, member.extents)
        return self._store(member, map(tar_hash.add, chunks)) if member.entry.size else b""

    def _store(self, member: Member, chunks: Iterator[bytes]) -> bytes:
        self._files += 1
        return self._contents.add(ChunkReader(chunks), member, (self._key, self._files))

    def _store_sparse(self, entry: Entry, chunks: Iterator[bytes]) -> bytes:
        """A SquashFS keeps no run of zeros, so its successor must not grow by them."""
        if entry.size <= CHUNK:
            return self._store(Member(entry, entry.size, None), chunks)
        self._files += 1
        return self._writer.add_stream(Kind.OBJECT, self._with_holes(chunks), (self._key, self._files))

    def _with_holes(self, chunks: Iterator[bytes]) -> Iterator[memoryview | int]:
        for chunk in chunks:
            for piece in (memoryview(chunk)[start : start + CHUNK] for start in range(0, len(chunk), CHUNK)):
                is_hole = ZEROS.startswith(piece)
                self._holes += len(piece) * is_hole
                limits.check(self._holes, limits.HOLES, "the size of the holes in a delta's files")
                yield len(piece) if is_hole else piece

    def _metadata(self, most: int) -> Iterator[bytes]:
        old, old_size = self._base.metadata(read_number(self._stream, limits.LAYERS))
        limits.check(size := read_number(self._stream), most, "the size of a layer's headers")
        return read_patch(self._stream, old, old_size, size)


class _Framing:
    """A tar's framing, read twice side by side: ahead for its members, and behind them for its bytes."""

    def __init__(self, packed: bytes) -> None:
        self._ahead, self._behind = (
            ChunkReader(zstandard.ZstdDecompressor().read_to_iter(packed, write_size=CHUNK)) for _ in range(2)
        )
        self._gaps = deque[int]()

    def members(self) -> Iterator[Member]:
        lengths: list[int] = []
        for member in TarReader(self._ahead, lambda data: lengths.append(len(data))):
            self._gaps.append(sum(lengths))
            lengths.clear()
            yield member

    def up_to_next_content(self) -> Iterator[bytes]:
        return map(bytes, self._behind.pieces(self._gaps.popleft()))

    def rest(self) -> Iterator[bytes]:
        return self._behind.rest()
