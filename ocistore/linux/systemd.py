"""Telling systemd that we are ready, and installing our units."""

import os
import socket
import sys
from contextlib import suppress
from importlib import resources

from ocistore.linux.files import replacing


def notify_ready() -> None:
    """The variable is taken away, so that no program that we start speaks for us."""
    if address := os.environ.pop("NOTIFY_SOCKET", ""):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)


def install_units(directory: str) -> list[str]:
    """They start this very installation, wherever it is. Returns their paths."""
    python = sys.executable.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    os.makedirs(directory, exist_ok=True)
    paths = []
    for unit in sorted((resources.files("ocistore") / "systemd").iterdir(), key=lambda unit: unit.name):
        paths.append(os.path.join(directory, unit.name))
        with replacing(paths[-1], 0o644) as file:
            file.write(unit.read_bytes().replace(b"/usr/bin/env ocistore", os.fsencode(f'"{python}" -P -m ocistore')))
    return paths
