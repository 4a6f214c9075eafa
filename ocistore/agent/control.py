"""The agent's control socket, which only root can reach. A request and its answer are each one line of JSON."""

import json
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import trio

from ocistore.errors import OcistoreError

_LONGEST_REQUEST = 4096


async def serve_requests(listener: socket.socket, answer: Callable[[dict[str, Any]], Awaitable[object]]) -> None:
    async def serve(stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError, ValueError):
            request = json.loads(await stream.receive_some(_LONGEST_REQUEST))
            try:
                reply = {"result": await answer(request)}
            except OcistoreError as error:
                reply = {"error": str(error)}
            await stream.send_all(json.dumps(reply).encode() + b"\n")

    await trio.serve_listeners(serve, [trio.SocketListener(trio.socket.from_stdlib_socket(listener))])
