"""Loading the parts for containerd, whose libraries are an extra."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from ocistore.errors import OcistoreError


@contextmanager
def needing_grpc() -> Iterator[None]:
    # gRPC would log to standard error by itself, and stall each program that we start while it stops its threads.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    try:
        yield
    except ModuleNotFoundError:
        raise OcistoreError("this needs grpcio and protobuf; install them with: pip install '.[containerd]'") from None
