"""Talking to the shim: keeping one running, having it create a container, and learning how that ended."""

import json
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from ocistore.agent import shim
from ocistore.agent.files import SHIM, InstanceFiles, agent_directory, connect, listen
from ocistore.errors import OcistoreError
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

_PATIENCE = 60


def hold_shim(store: Store) -> socket.socket:
    """A connection to the shim, which is started if there is none. It lives at least as long as the connection."""
    with named_lock(store.layout, "agent's shim"):
        try:
            connection = connect(store, SHIM)
        except (FileNotFoundError, ConnectionRefusedError):
            with listen(store, SHIM) as listener:
                connection = connect(store, SHIM)
                subprocess.run(
                    [sys.executable, "-P", "-m", shim.__name__, agent_directory(store)],
                    stdin=listener.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                    check=False,
                )
    with suppress(ConnectionError):  # It was just ending, which the next use shows.
        _send(connection, {"logs": store.settings.agent.log_dir, "size": store.settings.agent.log_size})
    return connection


def create(store: Store, files: InstanceFiles, command: Sequence[str]) -> int:
    """Have the shim run a runtime's `create`, with the instance's pipe as its output. Returns its exit status."""
    with hold_shim(store) as connection, suppress(OSError, ValueError):
        connection.settimeout(_PATIENCE)
        _send(connection, {"create": list(command), "in": files.directory})
        return int(connection.recv(16))
    raise OcistoreError("the runtime could not be started, or gives no answer")


def exit_code(files: InstanceFiles, pid: int) -> int | None:
    """None until the shim has recorded it, and for ever if the shim that started the container was killed."""
    with suppress(OSError, ValueError), open(f"{files.directory}/{shim.EXIT}") as file:
        ended, code = map(int, file.read().split())
        return code if ended == pid else None
    return None


def _send(connection: socket.socket, request: dict[str, object]) -> None:
    connection.sendall(json.dumps(request).encode() + b"\n")
