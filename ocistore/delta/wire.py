"""A delta file's outer form: a magic, a version, and one zstd stream that starts with a header."""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import BinaryIO, NamedTuple, Protocol

import zstandard

from ocistore.errors import FormatError, IntegrityError
from ocistore.formats.chunks import ChunkReader
from ocistore.formats.compression import decompressed
from ocistore.spec import limits
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.names import ITEM_TYPES, ItemName

MEDIA_TYPE = "application/vnd.ocistore.delta.v1"
MAGIC = b"ocistore-delta\0"
VERSION = 1

_LEVEL, _WINDOW_LOG = 19, 24
_NUMBER = struct.Struct("<q")
_PAYLOADS = "tars", "tree", "raw"
_END = b"end\0"


class Payload(IntEnum):
    """What follows the header."""

    TARS = 0
    TREE = 1
    RAW = 2


class Sink(Protocol):
    """Anything that a delta's bytes can be written to."""

    def write(self, data: bytes, /) -> object: ...


class Header(NamedTuple):
    """The start of a delta: the item that it gives, its base, and the new item's documents."""

    name: ItemName
    type: str
    lineage: Lineage
    payload: Payload
    base_payload: Payload
    first_layer_on_top: bool
    root: Digest
    manifest: Digest
    documents: tuple[bytes, ...]
    """The item's index comes first."""
    package: Digest | None = None
    """Of the plaintext of the Aos package that it stands in for, if it does."""
    signatures: str = ""
    """Those of the image, as they are carried."""


@contextmanager
def writing(file: BinaryIO, header: Header) -> Iterator[Sink]:
    fields = {
        "name": header.name.name,
        "version": header.name.version,
        "type": header.type,
        "annotations": header.lineage.annotations(),
        "payload": _PAYLOADS[header.payload],
        "basePayload": _PAYLOADS[header.base_payload],
        "firstLayerOnTop": header.first_layer_on_top,
        "root": header.root,
        "manifest": header.manifest,
        "documents": len(header.documents),
        **({"package": header.package} if header.package else {}),
        **({"signatures": header.signatures} if header.signatures else {}),
    }
    head = b"".join(number(len(part)) + part for part in (dump_json(fields), *header.documents))
    file.write(MAGIC + bytes([VERSION]))
    options = zstandard.ZstdCompressionParameters.from_level(_LEVEL, window_log=_WINDOW_LOG, write_checksum=True)
    with zstandard.ZstdCompressor(compression_params=options).stream_writer(file, closefd=False) as sink:
        sink.write(head + hashlib.sha256(head).digest())
        yield sink
        sink.write(_END)


def reading(chunks: Iterable[bytes]) -> tuple[Header, ChunkReader]:
    """The header, and the stream after it."""
    outer = ChunkReader(chunks)
    start = outer.read(len(MAGIC) + 1)
    if start[:-1] != MAGIC:
        raise FormatError("it is not a delta")
    if start[-1] != VERSION:
        raise FormatError(
            f"it is a delta of version {start[-1]}, and this ocistore reads version {VERSION}; upgrade it"
        )
    stream, seen, total = ChunkReader(decompressed(outer.rest())), hashlib.sha256(), 0

    def part() -> bytes:
        nonlocal total
        data = stream.exactly(read_number(stream, limits.DOCUMENT_SIZE))
        seen.update(number(len(data)) + data)
        total += len(data)
        limits.check(total, limits.DOCUMENTS_SIZE, "the size of the delta's documents")
        return data

    fields = Fields.parse(part(), "the delta's header")
    documents = tuple(part() for _ in range(fields.integer("documents", limits.MANIFESTS) or 0))
    if stream.exactly(32) != seen.digest():
        raise IntegrityError("the delta's header is damaged")
    lineage = Lineage.read(fields.mapping("annotations"))
    if not documents or not lineage.base_digest:
        raise damaged("its header lacks the documents or the base")
    header = Header(
        fields.converted("name", lambda name: ItemName.of(name, fields.text("version")), fields.text("name")),
        fields.choice("type", ITEM_TYPES),
        lineage,
        Payload(_PAYLOADS.index(fields.choice("payload", _PAYLOADS))),
        Payload(_PAYLOADS.index(fields.choice("basePayload", _PAYLOADS))),
        fields.flag("firstLayerOnTop"),
        fields.digest("root"),
        fields.digest("manifest"),
        documents,
        fields.digest("package") if "package" in fields else None,
        fields.text("signatures"),
    )
    return header, stream


def read_end(stream: ChunkReader) -> None:
    if stream.read(len(_END) + 1) != _END:
        raise damaged("it does not end where it should")


def number(value: int) -> bytes:
    return _NUMBER.pack(value)


def read_number(stream: ChunkReader, most: int = 2**64, least: int = 0) -> int:
    value: int = _NUMBER.unpack(stream.exactly(_NUMBER.size))[0]
    if not least <= value <= most:
        raise damaged("a number in it is out of range")
    return value


def damaged(how: str) -> FormatError:
    return FormatError(f"the delta is damaged: {how}")
