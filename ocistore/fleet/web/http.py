"""HTTP/1.1 on one TLS connection. Every read and write has a time limit, so no client can hold on to the server."""

import base64
import hashlib
import json
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus
from typing import BinaryIO, NamedTuple
from urllib.parse import parse_qsl, unquote

import h11
import trio

from ocistore.aos.link.websocket import WebSocket
from ocistore.errors import OcistoreError
from ocistore.fleet import limits
from ocistore.fleet.web.tls import Handshakes, TlsStream

_HEAD_TIME, _PIECE_TIME, _LINGER = 30, 120, 5
_PIECE = 128 * 1024
_WEBSOCKET_SALT = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_BROKEN = trio.BrokenResourceError, trio.ClosedResourceError, trio.TooSlowError


class Refusal(OcistoreError):
    """An error that has an HTTP status of its own."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers or {}

    @classmethod
    def of_rate(cls, what: str, delay: float) -> "Refusal":
        return cls(429, f"too many {what}; try again in {math.ceil(delay)} s", {"Retry-After": str(math.ceil(delay))})


class Hangup(Exception):
    """The end of a connection, after which there is nobody to answer."""


class FilePart(NamedTuple):
    """A body that is read from a file, from where that stands. The file is closed afterwards."""

    file: BinaryIO
    size: int
    tell: Callable[[int], None]
    """What is told of the bytes that have been sent."""


class Response(NamedTuple):
    """An answer."""

    status: int
    headers: Mapping[str, str]
    body: bytes | FilePart = b""

    @classmethod
    def of_json(cls, status: int, document: object, headers: Mapping[str, str] | None = None) -> "Response":
        usual = {"Content-Type": "application/json", "Cache-Control": "no-store"}
        return cls(status, usual | dict(headers or {}), json.dumps(document).encode())


class Request:
    """A request whose head has come. Its body is read only if a route asks for it."""

    def __init__(self, head: h11.Request, connection: "Connection") -> None:
        path, _, query = head.target.decode().partition("?")
        self.method, self.path = head.method.decode(), unquote(path)
        self.query = dict(parse_qsl(query, keep_blank_values=True))
        self.headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        self.connection = connection

    async def chunks(self, most: int, what: str) -> AsyncIterator[bytes]:
        too_large, size = Refusal(413, f"{what} is past the limit of {most:,} bytes"), 0
        if int(self.headers.get("content-length", 0)) > most:
            raise too_large
        while chunk := await self.connection.next_chunk():
            if (size := size + len(chunk)) > most:
                raise too_large
            yield chunk

    async def body(self, most: int = limits.BODY_SIZE) -> bytes:
        with trio.move_on_after(_PIECE_TIME):
            return b"".join([chunk async for chunk in self.chunks(most, "the request")])
        raise Refusal(408, "the request has come too slowly")


class Connection:
    """One client's connection, whose TLS handshake is yet to come."""

    def __init__(self, stream: TlsStream, address: str) -> None:
        self._stream, self.address = stream, address
        self._http = h11.Connection(h11.SERVER, limits.HEAD_SIZE)
        self.certificate: bytes | None = None
        """The client's, if it has one that leads to a CA of ours. Its dates have not been checked."""
        self.on_upgrade: Callable[[], None] = lambda: None

    async def serve(self, answer: Callable[[Request], Awaitable[Response]], handshakes: Handshakes) -> None:
        with suppress(Hangup, *_BROKEN):
            with trio.fail_after(_HEAD_TIME):
                self.certificate = await self._stream.handshake(handshakes)
            try:
                while await self._serve_next(answer):
                    self._http.start_next_cycle()
            except h11.RemoteProtocolError as error:
                if self._http.our_state in (h11.IDLE, h11.SEND_RESPONSE):
                    await self._respond(
                        Response.of_json(
                            error.error_status_hint,
                            {"message": "the request is not valid HTTP, or its head is too long"},
                        )
                    )
            with trio.move_on_after(_LINGER):  # A client that is still sending would otherwise lose the answer.
                while self._http.their_state in (h11.SEND_BODY, h11.ERROR) and await self._stream.receive_some():
                    pass

    async def next_chunk(self) -> bytes:
        """Of the request's body; empty at its end."""
        if self._http.they_are_waiting_for_100_continue:
            await self._send(h11.InformationalResponse(status_code=100, headers=[]))
        event = await self._next_event(_PIECE_TIME)
        return bytes(event.data) if isinstance(event, h11.Data) else b""

    async def upgrade(self, request: Request) -> WebSocket:
        key = request.headers.get("sec-websocket-key")
        if not key or request.headers.get("upgrade", "").lower() != "websocket" or await self.next_chunk():
            raise Refusal(426, "this is a WebSocket", {"Upgrade": "websocket"})
        accept = base64.b64encode(hashlib.sha1(key.encode("latin-1") + _WEBSOCKET_SALT).digest())
        headers = [(b"Upgrade", b"websocket"), (b"Connection", b"Upgrade"), (b"Sec-WebSocket-Accept", accept)]
        await self._send(h11.InformationalResponse(status_code=101, headers=headers, reason=b"Switching Protocols"))
        self.on_upgrade()
        return WebSocket.on_stream(
            self._stream, self._http.trailing_data[0], is_client=False, largest=limits.MESSAGE_SIZE
        )

    async def _serve_next(self, answer: Callable[[Request], Awaitable[Response]]) -> bool:
        """Returns whether another request may follow."""
        if not isinstance(head := await self._next_event(_HEAD_TIME), h11.Request):
            return False
        response = await answer(Request(head, self))
        if self._http.their_state is h11.SEND_BODY and not isinstance(self._http.next_event(), h11.EndOfMessage):
            response = response._replace(headers={**response.headers, "Connection": "close"})
        await self._respond(response, with_body=head.method != b"HEAD")
        return self._http.our_state is h11.DONE and self._http.their_state is h11.DONE

    async def _respond(self, response: Response, *, with_body: bool = True) -> None:
        status, headers, body = response
        size = (
            {}
            if status in (HTTPStatus.NO_CONTENT, HTTPStatus.NOT_MODIFIED)
            else {"Content-Length": str(len(body) if isinstance(body, bytes) else body.size)}
        )
        usual = {"Date": formatdate(usegmt=True), "X-Content-Type-Options": "nosniff", **size}
        head = h11.Response(
            status_code=status, headers=list({**usual, **headers}.items()), reason=HTTPStatus(status).phrase
        )
        if isinstance(body, bytes):
            await self._send(head, *([h11.Data(body)] if body and with_body else ()), h11.EndOfMessage())
            return
        with body.file:
            await self._send(head)
            for left in range(body.size if with_body else 0, 0, -_PIECE):
                await self._send(h11.Data(chunk := await trio.to_thread.run_sync(body.file.read, min(left, _PIECE))))
                body.tell(len(chunk))
        await self._send(h11.EndOfMessage())

    async def _next_event(self, seconds: float) -> object:
        try:
            with trio.fail_after(seconds):
                while (event := self._http.next_event()) is h11.NEED_DATA:
                    self._http.receive_data(await self._stream.receive_some())
        except _BROKEN:
            raise Hangup from None
        return event

    async def _send(self, *events: h11.Event) -> None:
        try:
            with trio.fail_after(_PIECE_TIME):
                await self._stream.send_all(b"".join(self._http.send(event) or b"" for event in events))
        except _BROKEN:
            raise Hangup from None
