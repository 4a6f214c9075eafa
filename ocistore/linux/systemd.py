"""Telling systemd that we are ready."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress


def take_notifier() -> Callable[[], None]:
    """What tells it. The variable is taken away now, so that no program that we start speaks for us."""
    address = os.environ.pop("NOTIFY_SOCKET", "")

    def notify() -> None:
        if address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)

    return notify
