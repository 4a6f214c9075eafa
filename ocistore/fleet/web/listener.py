"""Accepting connections. Whatever goes wrong on one ends only that one."""

import errno
import ipaddress
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing, suppress

import trio

from ocistore.crypto.requests import chain_pem
from ocistore.errors import OcistoreError
from ocistore.fleet import limits
from ocistore.fleet.authorities import Authorities
from ocistore.fleet.directory import Address
from ocistore.fleet.web.http import Connection, Request, Response
from ocistore.fleet.web.tls import TlsStream, handshake_lane
from ocistore.registry.tls import NO_CHECK_TIME

log = logging.getLogger("ocistore")

_ACCEPTED_AT_ONCE = 64


def listening_socket(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=4096, dualstack_ipv6=address.host == "::")
    except OSError as error:
        raise OcistoreError(
            f"cannot listen on {address}: {error.strerror.partition(' (while')[0] if error.strerror else error}"
        ) from None


def server_context(authorities: Authorities) -> ssl.SSLContext:
    """It lacks the server's own certificate yet. A client may come with none, to enrol or for a blob."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode, context.num_tickets = ssl.CERT_OPTIONAL, 0
    context.options |= ssl.OP_NO_RENEGOTIATION
    # We check the dates, so that a unit whose certificate has expired can renew it.
    context.verify_flags |= NO_CHECK_TIME
    context.load_verify_locations(
        cadata=chain_pem(authorities.units.certificate, authorities.users.certificate).decode()
    )
    return context


async def serve_port(
    listener: socket.socket, context: ssl.SSLContext, answer: Callable[[Request], Awaitable[Response]], balancer: str
) -> None:
    """The `balancer` is the network of those that bring others' connections, and so may have any number."""
    counts, handshakes = Counter[str](), handshake_lane()
    unlimited = list(map(ipaddress.ip_network, filter(None, ("127.0.0.0/8", "::1", balancer))))

    def has_too_many(address: str) -> bool:
        is_over = counts[address] >= limits.CONNECTIONS_PER_ADDRESS
        return is_over and not any(ipaddress.ip_address(address) in each for each in unlimited)

    def forget(address: str) -> None:
        counts[address] -= 1
        if not counts[address]:
            del counts[address]

    async def serve(plain: socket.socket, address: str) -> None:
        with suppress(OSError), plain, closing(TlsStream(plain, context)) as stream, ExitStack() as counted:
            if has_too_many(address):
                return
            counts[address] += 1
            counted.callback(forget, address)
            (connection := Connection(stream, address)).on_upgrade = counted.close
            try:
                await connection.serve(answer, handshakes)
            except Exception:
                log.exception("a connection from %s has failed", address)

    listener.setblocking(False)
    async with trio.open_nursery() as connections:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                for _ in range(_ACCEPTED_AT_ONCE):
                    plain, peer = listener.accept()
                    connections.start_soon(serve, plain, peer[0].removeprefix("::ffff:"))
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM):
                    log.error("cannot take another connection: %s", error.strerror)
                    await trio.sleep(1)
