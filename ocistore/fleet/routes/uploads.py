"""Taking an upload. It goes to the disk as it comes, and is looked into only by a worker."""

import time
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import BinaryIO

import trio
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from sqlalchemy import Connection, func, select

from ocistore.aos.link.envelope import new_id
from ocistore.errors import UsageError, one_of, system_errors
from ocistore.fleet import limits
from ocistore.fleet.blobs.base import upload_name
from ocistore.fleet.database.tables import bundles
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records import jobs
from ocistore.fleet.records.accounts import Right, record
from ocistore.fleet.records.rows import Row, add, cut
from ocistore.fleet.routes.items import show_bundle
from ocistore.fleet.rules.states import BundleState
from ocistore.fleet.web.authentication import Authenticator
from ocistore.fleet.web.http import Refusal, Request, Response
from ocistore.spec.limits import MIB
from ocistore.spec.names import ITEM_TYPES, ItemName

PATH = "deployment-bundles/upload/"
_BESIDE_THE_FILE = 16 * 1024
"""The bytes that a form's other fields and its headers may have."""


class Uploads:
    """The route for uploads."""

    def __init__(self, fleet: Fleet, gate: Authenticator) -> None:
        self._fleet, self._gate, self._threads = fleet, gate, trio.CapacityLimiter(limits.UPLOADS_AT_ONCE)

    async def answer(self, request: Request) -> Response:
        caller, bundle_id = await self._gate.user(request, Right.UPLOAD), new_id()
        media_type, options = parse_options_header(request.headers.get("content-type", ""))
        if media_type != b"multipart/form-data" or not options.get(b"boundary"):
            raise UsageError("send a multipart form, with the field file")
        if await self._fleet.database.read(_waiting) >= limits.WAITING_UPLOADS or not self._threads.available_tokens:
            raise Refusal.of_rate("uploads are under way or wait to be built", 10)
        chunks = _from_task(request.chunks(limits.UPLOAD_SIZE + _BESIDE_THE_FILE, "the upload"))
        form = await trio.to_thread.run_sync(
            self._store, bundle_id, options[b"boundary"], chunks, limiter=self._threads
        )

        def queue(db: Connection) -> Row:
            now = time.time()
            jobs.enqueue(db, jobs.Kind.BUILD, bundle_id, now)
            record(db, now, caller.name, "uploaded", f"{form.values()['file_name']}, of {form.size:,} bytes")
            return add(
                db,
                bundles,
                id=bundle_id,
                state=BundleState.UPLOADED,
                uploaded_by=caller.name,
                created_at=now,
                **form.values(),
            )

        return Response.of_json(201, show_bundle(await self._fleet.database.write(queue)))

    def _store(self, bundle_id: str, boundary: bytes, chunks: Iterable[bytes]) -> "_Form":
        with system_errors(), self._fleet.blobs.creating(upload_name(bundle_id)) as file:
            form = _Form(file)
            form.read(boundary, chunks)
            form.values()  # So that nothing is kept of one that is refused.
        return form


class _Form:
    """A multipart form, whose field `file` is written to a file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._fields = file, dict[bytes, bytes]()
        self._head, self._name, self._file_name = b"", b"", b""
        self.size, self._other_size, self._is_whole = 0, 0, False

    def read(self, boundary: bytes, chunks: Iterable[bytes]) -> None:
        try:
            parser = MultipartParser(
                boundary,
                {
                    "on_header_value": self._on_header,
                    "on_header_end": self._on_header_end,
                    "on_part_data": self._on_data,
                    "on_end": self._on_end,
                },
            )
            for chunk in chunks:
                parser.write(chunk)
        except FormParserError:
            raise UsageError("the form is not valid multipart") from None

    def values(self) -> dict[str, object]:
        """For the bundle's row."""
        if not self._is_whole or not self.size:
            raise UsageError("the form is cut short, or its field file is missing or empty")
        item, kind = (self._fields.get(key, b"").decode(errors="replace").strip() for key in (b"item", b"type"))
        if item:
            ItemName.parse(item)
        name = cut(self._file_name.decode(errors="replace").rpartition("/")[2], 255) or "upload"
        return {"file_name": name, "file_size": self.size, "item": item, "item_type": kind and one_of(kind, ITEM_TYPES)}

    def _on_header(self, data: bytes, start: int, end: int) -> None:
        self._head += self._counted(data[start:end])

    def _on_header_end(self) -> None:
        (kind, options), self._head = parse_options_header(self._head), b""
        if kind == b"form-data":
            self._name = options.get(b"name", b"")
            if self._name == b"file" and self.size:
                raise UsageError("the form has more than one file")
            self._file_name = options.get(b"filename", b"") if self._name == b"file" else self._file_name

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if self._name == b"file":
            self.size += self._file.write(data[start:end])
            if self.size > limits.UPLOAD_SIZE:
                raise Refusal(413, f"the upload is past the limit of {limits.UPLOAD_SIZE:,} bytes")
        else:
            self._fields[self._name] = self._fields.get(self._name, b"") + self._counted(data[start:end])

    def _on_end(self) -> None:
        self._is_whole = True

    def _counted(self, data: bytes) -> bytes:
        self._other_size += len(data)
        if self._other_size > _BESIDE_THE_FILE:
            raise Refusal(413, f"what the form has beside its file is past the limit of {_BESIDE_THE_FILE:,} bytes")
        return data


def _waiting(db: Connection) -> int:
    is_waiting = bundles.c.state.in_((BundleState.UPLOADED, BundleState.BUILDING))
    return db.scalar(select(func.count()).select_from(bundles).where(is_waiting)) or 0


def _from_task(chunks: AsyncIterator[bytes]) -> Iterator[bytes]:
    """For a thread, a megabyte at a time: handing each TLS record over would cost more than reading it."""

    async def next_chunk() -> bytes:
        gathered = bytearray()
        while len(gathered) < MIB and (chunk := await anext(chunks, b"")):
            gathered += chunk
        return bytes(gathered)

    while chunk := trio.from_thread.run(next_chunk):
        yield chunk
