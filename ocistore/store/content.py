"""Reading what is stored. Callers keep it from being collected meanwhile, with a lease or a transaction."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import CHUNK, ChunkReader, reader_chunks, sha256_of
from ocistore.spec.digest import Digest
from ocistore.store.items import Stack
from ocistore.store.layer_index import LayerIndex
from ocistore.store.layout import Kind, Ref
from ocistore.tree.entry import Content, Reader
from ocistore.tree.merge import merge
from ocistore.tree.node import Tree


class StoredFile:
    """An object or a blob. Since its size is known, a short read is reported as damage."""

    def __init__(self, path: str, size: int | None = None) -> None:
        try:
            self.fd = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            raise IntegrityError(f"{path} is missing; import the item again to repair it") from None
        self._path = path
        self.size = os.fstat(self.fd).st_size if size is None else size

    def read(self, offset: int, size: int) -> bytes:
        size = max(0, min(size, self.size - offset))
        data = os.pread(self.fd, size, offset)
        if len(data) < size:
            raise IntegrityError(f"{self._path} is cut short; import the item again to repair it")
        return data

    def close(self) -> None:
        os.close(self.fd)


class _Empty:
    def read(self, offset: int, size: int) -> bytes:
        return b""

    def close(self) -> None:
        pass


class BlobContent:
    """A blob, as the content of a file in a tree."""

    def __init__(self, store: "ContentStore", digest: Digest) -> None:
        self.blob, self._store = digest.raw, store

    def open(self) -> StoredFile:
        return self._store.open_file(Kind.BLOB, self.blob)


def backing(content: Content) -> Ref | None:
    """The stored file that holds a file's bytes; None for an empty file."""
    if isinstance(content, bytes):
        return (Kind.OBJECT, content) if content else None
    return Kind.BLOB, content.blob


class ContentStore:
    def __init__(self, locate: Callable[[Kind, bytes], str]) -> None:
        self._locate = locate

    def open_file(self, kind: Kind, raw: bytes, size: int | None = None) -> StoredFile:
        return StoredFile(self._locate(kind, raw), size)

    def file_chunks(self, kind: Kind, raw: bytes) -> Iterator[bytes]:
        with closing(self.open_file(kind, raw)) as file:
            yield from reader_chunks(file, 0, file.size)

    def is_sound(self, kind: Kind, raw: bytes) -> bool:
        """Whether a stored file is there, readable, and what its name says."""
        try:
            if kind is Kind.LAYER:
                return bool(self.layer(Digest.from_raw(raw)))
            return sha256_of(self.file_chunks(kind, raw)) == raw
        except (IntegrityError, OSError):
            return False

    def document(self, digest: Digest) -> bytes:
        data = b"".join(self.file_chunks(Kind.BLOB, digest.raw))
        if Digest.of(data) != digest:
            raise IntegrityError(f"the blob {digest.short} is damaged; import the item again to repair it")
        return data

    def layer(self, diff_id: Digest) -> LayerIndex:
        return LayerIndex.decode(b"".join(self.file_chunks(Kind.LAYER, diff_id.raw)), diff_id)

    def tree(self, stack: Stack) -> Tree:
        return merge(self.layer(layer.digest).entries() for layer in stack)

    def open(self, content: Content, size: int) -> Reader:
        """The content of a file in a tree."""
        if not isinstance(content, bytes):
            return content.open()
        return self.open_file(Kind.OBJECT, content, size) if content else _Empty()

    def chunks(self, content: Content, size: int) -> Iterator[bytes]:
        with closing(self.open(content, size)) as reader:
            yield from reader_chunks(reader, 0, size)

    def tar(self, index: LayerIndex) -> Iterator[bytes]:
        """The layer's tar as it was imported, if nothing is damaged: its diff_id is the proof."""
        framing = ChunkReader(index.framing())
        for gap, entry, extents in index.splices():
            for start in range(0, gap, CHUNK):
                yield framing.exactly(min(CHUNK, gap - start))
            with closing(self.open(entry.content, entry.size)) as reader:
                for offset, length in ((0, entry.size),) if extents is None else extents:
                    yield from reader_chunks(reader, offset, length)
        yield from framing.rest()
