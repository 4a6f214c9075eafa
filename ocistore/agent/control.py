"""The agent's control socket, which only root can reach. A request and its answer are each one line of JSON."""

import json
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

import trio

from ocistore.agent.usage import Usage
from ocistore.errors import OcistoreError

_LONGEST_REQUEST = 4096


async def serve_requests(
    listener: socket.socket,
    usages: Callable[[], Awaitable[Mapping[str, Usage]]],
    restart: Callable[[str], Awaitable[None]],
) -> None:
    """A request is for the usage of each instance, or to restart the one whose id it has."""

    async def serve(stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError, ValueError):
            request = json.loads(await stream.receive_some(_LONGEST_REQUEST))
            reply: dict[str, object]
            try:
                reply = {"result": await (restart(request["restart"]) if "restart" in request else usages())}
            except OcistoreError as error:
                reply = {"error": str(error)}
            await stream.send_all(json.dumps(reply).encode() + b"\n")

    await trio.serve_listeners(serve, [trio.SocketListener(trio.socket.from_stdlib_socket(listener))])
