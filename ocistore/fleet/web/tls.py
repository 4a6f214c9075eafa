"""TLS on a socket, for thousands of connections at once.

trio's own stream keeps further buffers for each, and does its handshakes in the event loop. When a whole fleet comes
back, those would keep every other task waiting.
"""

import math
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import outcome
import trio

from ocistore.fleet import limits
from ocistore.fleet.lanes import Lane

T = TypeVar("T")


Handshakes = Lane[Callable[[], None]]

_PERSON, _BEGUN, _NEW = range(3)
"""The ranks of a handshake's steps. So an operator who comes during a rush of units does not wait behind them all."""
_HTTP_2 = b"\x02h2"
"""What a browser's first message offers, and curl's, and that of the fleet's commands; but no unit's."""


def handshake_lane() -> Handshakes:
    return Lane(lambda steps: list(map(outcome.capture, steps)), 8)


class TlsStream:
    """An `ssl.SSLSocket` for tasks: one may read while another writes. A failure is a `trio.BrokenResourceError`."""

    def __init__(self, plain: socket.socket, context: ssl.SSLContext, server_hostname: str | None = None) -> None:
        """It takes the socket over. With no `server_hostname` it is the server's end."""
        plain.setblocking(False)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._socket = context.wrap_socket(plain, not server_hostname, False, server_hostname=server_hostname)
        self._is_writable = trio.Lock()

    def close(self) -> None:
        self._socket.close()

    async def handshake(self, lane: Handshakes) -> bytes | None:
        """Returns the peer's certificate, if it has one. Only the computing is done in the lane, and no waiting."""
        rank = _PERSON if self._socket.server_side and _HTTP_2 in await self._first_message() else _NEW
        while True:
            try:
                # One that has waited too long would be given up by its client half way, and the time on it lost.
                with trio.fail_after(limits.HANDSHAKE_WAIT if rank == _NEW else math.inf):
                    await lane.run(self._socket.do_handshake, rank)
                return self._socket.getpeercert(binary_form=True)
            except OSError as error:
                rank = min(rank, _BEGUN)
                await self._wait(error)

    async def receive_some(self, size: int = 16 * 1024) -> bytes:
        return await self._retry(partial(self._socket.recv, size))

    async def send_all(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[await self._retry(partial(self._socket.send, rest)) :]

    async def _first_message(self) -> bytes:
        await trio.lowlevel.wait_readable(self._socket)
        with suppress(OSError):  # The handshake finds that too.
            return socket.socket.recv(self._socket, 4096, socket.MSG_PEEK)
        return b""

    async def _retry(self, operation: Callable[[], T]) -> T:
        await trio.lowlevel.checkpoint()
        while True:
            try:
                return operation()
            except OSError as error:
                problem = error.with_traceback(None)
            await self._wait(problem)

    async def _wait(self, error: OSError) -> None:
        if isinstance(error, ssl.SSLWantReadError):
            await trio.lowlevel.wait_readable(self._socket)
        elif isinstance(error, ssl.SSLWantWriteError):
            async with self._is_writable:
                await trio.lowlevel.wait_writable(self._socket)
        else:
            raise trio.BrokenResourceError(str(error))
