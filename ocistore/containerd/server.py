"""Serving the snapshotter over gRPC, on a unix socket, until told to stop."""

import fcntl
import logging
import os
import re
import signal
import socket
import stat
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any
from urllib.parse import quote

import grpc

from ocistore.containerd.messages import CLASSES, SNAPSHOTS, message
from ocistore.containerd.snapshots import AlreadyExistsError, Kind, Snapshot
from ocistore.containerd.snapshotter import Mount, Snapshotter
from ocistore.errors import (
    IntegrityError,
    NoSpaceError,
    NotFoundError,
    OcistoreError,
    StateError,
    UsageError,
    system_errors,
)
from ocistore.linux.files import make_directories, opened
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_CODES = {
    AlreadyExistsError: grpc.StatusCode.ALREADY_EXISTS,
    NotFoundError: grpc.StatusCode.NOT_FOUND,
    StateError: grpc.StatusCode.FAILED_PRECONDITION,
    UsageError: grpc.StatusCode.INVALID_ARGUMENT,
    NoSpaceError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    IntegrityError: grpc.StatusCode.DATA_LOSS,
}
_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}
_LONGEST_SOCKET = 107


def serve(store: Store, path: str, ready: Callable[[], None]) -> None:
    """Until SIGTERM, SIGINT or SIGHUP. Containers, and the trees that they are on, stay."""
    if os.geteuid():
        raise OcistoreError("a snapshotter mounts, and so needs root; use sudo")
    with _signals_held(), _own_directory(store) as directory, closing(Snapshotter(store, directory)) as snapshotter:
        server = grpc.server(ThreadPoolExecutor(8), [_service(snapshotter)])
        _listen(server, os.path.abspath(path))
        is_stopping = threading.Event()
        (tidier := threading.Thread(target=_keep_tidy, args=(snapshotter, is_stopping))).start()
        try:
            server.start()
            ready()
            signal.sigwait(_SIGNALS)
        finally:
            server.stop(grace=10).wait()
            is_stopping.set()
            snapshotter.untidy.set()
            tidier.join()


def _service(snapshotter: Snapshotter) -> grpc.GenericRpcHandler:
    def prepare(request: Any, kind: Kind = Kind.ACTIVE) -> Any:
        return _mounts_reply(snapshotter.prepare(request.key, request.parent, dict(request.labels), kind))

    def update(request: Any) -> Any:
        changed = snapshotter.update(request.info.name, dict(request.info.labels), list(request.mask.paths))
        return message("InfoReply", info=_info(changed))

    def usage(request: Any) -> Any:
        size, inodes = snapshotter.usage(request.key)
        return message("UsageReply", size=size, inodes=inodes)

    def listed(_request: object, _context: object) -> Iterator[bytes]:
        for snapshot in snapshotter.all():  # containerd applies its filters again.
            yield message("ListReply", info=[_info(snapshot)]).SerializeToString()

    handlers = {
        "Prepare": _unary("PrepareRequest", prepare),
        "View": _unary("PrepareRequest", lambda request: prepare(request, Kind.VIEW)),
        "Mounts": _unary("KeyRequest", lambda request: _mounts_reply(snapshotter.mounts(request.key))),
        "Commit": _unary("CommitRequest", lambda it: snapshotter.commit(it.name, it.key, dict(it.labels))),
        "Remove": _unary("KeyRequest", lambda request: snapshotter.remove(request.key)),
        "Stat": _unary("KeyRequest", lambda request: message("InfoReply", info=_info(snapshotter.stat(request.key)))),
        "Update": _unary("UpdateRequest", update),
        "Usage": _unary("KeyRequest", usage),
        "Cleanup": _unary("Empty", lambda _request: snapshotter.untidy.set()),
        "List": grpc.unary_stream_rpc_method_handler(listed),
    }
    return grpc.method_handlers_generic_handler(SNAPSHOTS, handlers)


def _unary(request_type: str, answer: Callable[[Any], Any]) -> "grpc.RpcMethodHandler[Any, Any]":
    def handle(request: Any, context: grpc.ServicerContext) -> bytes:
        try:
            with system_errors():
                reply = answer(request)
        except OcistoreError as error:
            if not isinstance(error, AlreadyExistsError | NotFoundError | StateError):
                log.warning("%s", error)
            context.abort(_CODES.get(type(error), grpc.StatusCode.UNKNOWN), str(error))
        return b"" if reply is None else bytes(reply.SerializeToString())

    return grpc.unary_unary_rpc_method_handler(handle, CLASSES[request_type].FromString)


def _mounts_reply(mounts: list[Mount]) -> Any:
    return message("MountsReply", mounts=[each._asdict() for each in mounts])


def _info(snapshot: Snapshot) -> Any:
    created, updated = (
        {"seconds": int(each), "nanos": int(each % 1 * 1e9)} for each in (snapshot.created, snapshot.updated)
    )
    fields = {key: getattr(snapshot, key) for key in ("name", "parent", "kind", "labels")}
    return message("Info", created=created, updated=updated, **fields)


def _keep_tidy(snapshotter: Snapshotter, is_stopping: threading.Event) -> None:
    while True:
        snapshotter.untidy.wait()
        is_last = is_stopping.is_set()
        try:
            with system_errors():
                snapshotter.tidy()
        except OcistoreError as error:
            log.warning("cannot clear away what is no longer needed: %s", error)
        if is_last:
            return
        if is_stopping.is_set():
            snapshotter.untidy.set()


@contextmanager
def _signals_held() -> Iterator[None]:
    """From every thread, so that only `sigwait` takes them."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _own_directory(store: Store) -> Iterator[str]:
    directory = os.path.realpath(store.settings.snapshot_dir)
    if re.search(r'[:,"\\]', directory):
        raise UsageError(f'{directory} cannot stand in a mount option; set snapshotDir to a path with no : , " or \\')
    make_directories(directory, 0o700)
    with opened(directory) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(f"a snapshotter is running for {directory} already") from None
        yield directory


def _listen(server: grpc.Server, path: str) -> None:
    """Only root may connect. gRPC replaces any socket that is there, so one that answers is refused first."""
    if len(os.fsencode(path)) > _LONGEST_SOCKET:
        raise UsageError(f"the path of a socket can have at most {_LONGEST_SOCKET} bytes")
    if os.path.lexists(path) and not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise StateError(f"{path} is there already, and is no socket")
    with suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.connect(path)
        raise StateError(f"another program is listening on {path}")
    os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
    mask = os.umask(0o177)
    try:
        server.add_insecure_port(f"unix:{quote(os.fsencode(path))}")
    except RuntimeError:
        raise OcistoreError(f"cannot listen on {path}") from None
    finally:
        os.umask(mask)
