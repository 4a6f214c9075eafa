"""A client of containerd's own socket."""

import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import Any, Self
from urllib.parse import quote

import grpc

from ocistore.containerd.messages import LEASES, message
from ocistore.containerd.snapshots import AlreadyExistsError
from ocistore.errors import NotFoundError, OcistoreError, UsageError, escaped, quoted

_TIMEOUT = 120
_OPTIONS = ("grpc.default_authority", "localhost"), ("grpc.enable_http_proxy", 0)


class Containerd:
    """A connection to containerd, for one of its namespaces."""

    def __init__(self, address: str, namespace: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9]+([._-][A-Za-z0-9]+)*", namespace):
            raise UsageError(
                f"{quoted(namespace)} cannot be a namespace: write letters and digits, with . _ or - between"
            )
        path = os.path.abspath(address.removeprefix("unix://"))
        _require_listener(path)
        self._channel = grpc.insecure_channel(f"unix:{quote(os.fsencode(path))}", _OPTIONS)
        self._headers = {"containerd-namespace": namespace}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._channel.close()

    def call(self, service: str, method: str, request: Any) -> None:
        """We need nothing of any reply. A method that streams takes one request, and answers once, as well."""
        send: grpc.UnaryStreamMultiCallable[bytes, bytes] = self._channel.unary_stream(f"/{service}/{method}")
        try:
            list(send(request.SerializeToString(), _TIMEOUT, tuple(self._headers.items())))
        except grpc.RpcError as error:
            kind = AlreadyExistsError if error.code() is grpc.StatusCode.ALREADY_EXISTS else OcistoreError
            raise kind(f"containerd says: {escaped(error.details() or error.code().name)}") from None

    @contextmanager
    def lease(self) -> Iterator[None]:
        """containerd's gc leaves what is made within the block until that ends, or for an hour if we are killed."""
        name, expiry = f"ocistore-{os.urandom(8).hex()}", datetime.now(UTC) + timedelta(hours=1)
        labels = {"containerd.io/gc.expire": expiry.isoformat(timespec="seconds")}
        self.call(LEASES, "Create", message("Lease", id=name, labels=labels))
        self._headers["containerd-lease"] = name
        try:
            yield
        finally:
            del self._headers["containerd-lease"]
            with suppress(OcistoreError):
                self.call(LEASES, "Delete", message("Lease", id=name))


def _require_listener(path: str) -> None:
    """gRPC's own message would not say what is wrong."""
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            probe.connect(path)
        except PermissionError:
            raise OcistoreError(f"you may not connect to {path}; use sudo") from None
        except OSError:
            raise NotFoundError(
                f"containerd does not listen on {path}; start it, or name its socket with --address"
            ) from None
