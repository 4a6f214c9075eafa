"""The agent's files in `runtimeDir`. They last for one boot, and are how a restarted agent knows what is running."""

import json
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from ocistore.linux.files import entries_of, opened, replacing
from ocistore.store.clock import system_clock
from ocistore.store.store import Store

CONTROL, SHIM = "control", "shim"
"""The names of the sockets."""


class InstanceFiles:
    """The directory of one instance. Its container always has the same name, so no runtime will run two."""

    def __init__(self, store: Store, instance_id: str) -> None:
        self.id, self.container_id = instance_id, f"ocistore-{store.layout.id}-{instance_id}"
        self.directory = f"{agent_directory(store)}/{instance_id}"
        self.bundle = f"{self.directory}/bundle"
        self.report, self.container = f"{self.directory}/report.json", f"{self.directory}/container.json"
        self.log = f"{store.settings.agent.log_dir}/{instance_id}.log"
        self.new_state, self.given_state = f"{self.directory}/state.new", f"{self.directory}/state.given"
        """The mark of a state that this unit has just made, and what a cloud has sent for its next start."""
        self.lock = f"agent's instance {instance_id}"
        """The name of the right to start or stop it."""


def agent_directory(store: Store) -> str:
    return f"{os.path.realpath(store.settings.node.runtime_dir)}/agent-{store.layout.id}"


def known_instances(store: Store) -> list[InstanceFiles]:
    with suppress(PermissionError):  # The directory above is root's, and so no agent has run for this user.
        return [InstanceFiles(store, entry.name) for entry in entries_of(agent_directory(store)) if entry.is_dir()]
    return []


def save_record(path: str, fields: Mapping[str, object]) -> None:
    os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
    with replacing(path, 0o600) as file:
        file.write(json.dumps({**fields, "boot": system_clock().boot}).encode())


def load_record(path: str, keys: tuple[str, ...]) -> dict[str, Any] | None:
    """These keys of it, since another release may have written more. None if there is none of this boot."""
    with suppress(OSError, ValueError), open(path, "rb") as file:
        fields = json.load(file)
        if fields["boot"] == system_clock().boot:
            return {key: fields[key] for key in keys if key in fields}
    return None


def listen(store: Store, name: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    with _socket_path(store, name) as path:
        with suppress(FileNotFoundError):
            os.unlink(path)
        listener.bind(path)
    listener.listen()
    return listener


def connect(store: Store, name: str) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        with _socket_path(store, name) as path:
            connection.connect(path)
    except OSError:
        connection.close()
        raise
    return connection


@contextmanager
def _socket_path(store: Store, name: str) -> Iterator[str]:
    """By way of a descriptor, since a socket's path may have only 107 bytes."""
    with opened(agent_directory(store), os.O_PATH) as fd:
        yield f"/proc/self/fd/{fd}/{name}"
