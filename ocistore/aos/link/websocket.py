"""An open WebSocket, on a stream whose handshake is done."""

import base64
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol

import trio
from wsproto import events
from wsproto.connection import Connection, ConnectionType
from wsproto.utilities import LocalProtocolError

from ocistore.errors import OcistoreError, quoted

GOING_AWAY, POLICY_VIOLATION, TOO_BIG = 1001, 1008, 1009
_PIECE, _PIECE_TIME = 16 * 1024, 60
_BROKEN = trio.BrokenResourceError, trio.ClosedResourceError


class Stream(Protocol):
    """A connection, which raises trio's errors if it breaks."""

    async def receive_some(self) -> bytes: ...

    async def send_all(self, data: bytes) -> None: ...


class LinkError(OcistoreError):
    """The end of a link, or a failure to make one."""


class WebSocket:
    """A WebSocket of whole messages. `read` and `write` raise LinkError if the stream breaks."""

    def __init__(
        self,
        read: Callable[[], Awaitable[bytes]],
        write: Callable[[bytes], Awaitable[None]],
        *,
        is_client: bool,
        largest: int,
    ) -> None:
        self._read, self._write, self._largest = read, write, largest
        self._connection = Connection(ConnectionType.CLIENT if is_client else ConnectionType.SERVER)
        self._writing = trio.Lock()
        self.heard_at = trio.current_time()
        """When the last byte came."""

    @classmethod
    def on_stream(cls, stream: Stream, early: bytes, *, is_client: bool, largest: int) -> "WebSocket":
        """`early` is what has come with the handshake."""
        pending = [early] if early else []

        async def read() -> bytes:
            with suppress(*_BROKEN):
                return pending.pop() if pending else await stream.receive_some()
            return b""

        async def write(data: bytes) -> None:
            try:
                await stream.send_all(data)
            except _BROKEN:
                raise LinkError("the link has dropped") from None

        return cls(read, write, is_client=is_client, largest=largest)

    async def receive(self) -> bytes:
        """The next message. Pings are answered meanwhile."""
        message = bytearray()
        while True:
            for event in self._connection.events():
                if isinstance(event, events.Message):
                    message += event.data.encode() if isinstance(event.data, str) else event.data
                    self._check_size(len(message))
                    if event.message_finished:
                        return bytes(message)
                elif isinstance(event, events.Ping):
                    await self._send(event.response())
                elif isinstance(event, events.CloseConnection):
                    raise LinkError(f"the link was closed{f': {quoted(event.reason)}' if event.reason else ''}")
            if not (data := await self._read()):
                raise LinkError("the link has dropped")
            self.heard_at = trio.current_time()
            self._connection.receive_data(data)

    async def send(self, message: bytes) -> None:
        """As one binary frame, which is all that a stock unit reads."""
        await self._send(events.BytesMessage(message))

    async def ping(self) -> None:
        await self._send(events.Ping())

    async def close(self, code: int, reason: str) -> None:
        """Tell the other end why, if it still listens."""
        with trio.move_on_after(1, shield=True), suppress(LinkError):
            await self._send(events.CloseConnection(code, reason))

    def _check_size(self, size: int) -> None:
        if size > self._largest:
            raise RefusedError(f"a message is past the limit of {self._largest:,} bytes", TOO_BIG)

    async def _send(self, event: events.Event) -> None:
        async with self._writing:
            try:
                data = self._connection.send(event)
            except LocalProtocolError:
                raise LinkError("the link is closing") from None
            for start in range(0, len(data), _PIECE):
                with trio.move_on_after(_PIECE_TIME) as patience:
                    await self._write(data[start : start + _PIECE])
                if patience.cancelled_caught:
                    raise LinkError("the other end has stopped reading")


class RefusedError(LinkError):
    """The end of a link that this side has chosen. The other is told why, with a close code."""

    def __init__(self, reason: str, code: int = POLICY_VIOLATION) -> None:
        super().__init__(reason)
        self.code = code


def upgrade_headers(token: str) -> dict[str, str]:
    """Those with which a client asks for a WebSocket."""
    return {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": base64.b64encode(os.urandom(16)).decode(),
        **({"Authorization": f"Bearer {token}"} if token else {}),
    }
