"""A simulated unit's connection. The agent's HTTP client would take several times the memory and the time."""

import json
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

import h11
import trio

from ocistore.aos.link.websocket import LinkError, WebSocket, upgrade_headers
from ocistore.errors import quoted, system_errors
from ocistore.fleet import limits
from ocistore.fleet.client.session import Json
from ocistore.fleet.directory import Address
from ocistore.fleet.web.tls import TlsStream, handshake_lane

_BROKEN = OSError, trio.BrokenResourceError, trio.ClosedResourceError, trio.TooSlowError, h11.ProtocolError
_PATIENCE = 30


class Connection:
    """HTTP over TLS, which may become a WebSocket."""

    def __init__(self, stream: TlsStream, server: Address) -> None:
        self._stream, self._server, self._http = stream, server, h11.Connection(h11.CLIENT)

    async def post(self, path: str, document: Json, headers: dict[str, str] | None = None) -> Json:
        """It waits for as long as the server asks it to."""
        body, usual = json.dumps(document).encode(), {"Content-Type": "application/json", **(headers or {})}
        while (answer := await self._request("POST", path, usual, body))[0] == 429:
            await trio.sleep(1)
        status, found = answer[0], json.loads(answer[1]) if answer[1].startswith(b"{") else {}
        if status not in (200, 201):
            raise LinkError(f"the server answers {status}: {quoted(str(found.get('message')), 200)}")
        return found

    async def upgrade(self, path: str, token: str) -> WebSocket:
        if (status := (await self._request("GET", path, upgrade_headers(token), b""))[0]) != 101:
            raise LinkError(f"the server answers {status}")
        return WebSocket.on_stream(self._stream, self._http.trailing_data[0], is_client=True, largest=limits.BODY_SIZE)

    async def _request(self, method: str, path: str, headers: dict[str, str], body: bytes) -> tuple[int, bytes]:
        http, status, received = self._http, 0, b""
        if http.our_state is h11.DONE:
            http.start_next_cycle()
        usual = {"Host": str(self._server), "Content-Length": str(len(body))}
        head = h11.Request(method=method, target=path, headers=list((usual | headers).items()))
        with trio.fail_after(_PATIENCE):
            await self._stream.send_all(
                b"".join(http.send(each) or b"" for each in (head, h11.Data(body), h11.EndOfMessage()))
            )
            while status != 101 and not isinstance(event := http.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    http.receive_data(await self._stream.receive_some())
                elif isinstance(event, h11.Data):
                    received += event.data
                elif isinstance(event, h11.Response | h11.InformationalResponse):
                    status = event.status_code
        return status, received


class Dialler:
    """What opens connections to one server. Its name is looked up only once."""

    def __init__(self, server: Address) -> None:
        self._server, self._handshakes = server, handshake_lane()
        with system_errors():
            found = sorted(socket.getaddrinfo(*server, type=socket.SOCK_STREAM), key=lambda each: each[0])
        self._family, self._address = found[0][0], found[0][4]  # IPv4, if it has that.

    @asynccontextmanager
    async def dialled(self, context: ssl.SSLContext) -> AsyncIterator[Connection]:
        """Any failure is a LinkError."""
        try:
            with trio.socket.socket(self._family) as tcp, trio.fail_after(_PATIENCE):
                await tcp.connect(self._address)
                stream = TlsStream(socket.socket(fileno=tcp.detach()), context, self._server.host)
            with closing(stream):
                with trio.fail_after(_PATIENCE):
                    await stream.handshake(self._handshakes)
                yield Connection(stream, self._server)
        except _BROKEN as error:
            raise LinkError(f"no connection to {self._server}: {str(error) or 'no answer'}") from None
