"""Telling systemd that we are ready."""

import os
import socket
from contextlib import suppress


def notify_ready() -> None:
    """The variable is taken away, so that no program that we start speaks for us."""
    if address := os.environ.pop("NOTIFY_SOCKET", ""):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)
