"""Network namespaces, and what /proc says of interfaces and routes."""

import fcntl
import os
import socket
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from ocistore.linux import libc, mounts
from ocistore.linux.files import opened

_NEW_NETWORK = 0x40000000
_SET_FLAGS, _UP = 0x8914, 1
_OWN = "/proc/thread-self"


class Traffic(NamedTuple):
    """A number of bytes in each direction."""

    upload: int = 0
    download: int = 0


class Route(NamedTuple):
    """An IPv4 route of the main table."""

    interface: str
    destination: str
    mask: str


def make_namespace(path: str) -> None:
    """Make a network namespace with its loopback up. It is mounted on a new file, and lasts while that mount does."""

    def make() -> None:
        libc.call("unshare", _NEW_NETWORK)
        mounts.bind(f"{_OWN}/ns/net", path)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
            fcntl.ioctl(handle, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))

    os.mknod(path)
    with ThreadPoolExecutor(1) as pool:  # Only its thread moves into the namespace.
        pool.submit(make).result()


def namespace_number() -> int:
    return os.stat(f"{_OWN}/ns/net").st_ino


@contextmanager
def namespace_lock() -> Iterator[None]:
    """A lock that all who stand in this network namespace share, whatever files they see."""
    with opened(f"{_OWN}/ns/net") as fd:
        fcntl.flock(fd, fcntl.LOCK_EX)
        yield


def interface_traffic() -> dict[str, Traffic]:
    """What each interface has sent and received, by its name."""
    with open(f"{_OWN}/net/dev", errors="replace") as table:
        rows = [(name.strip(), rest.split()) for name, colon, rest in (line.rpartition(":") for line in table) if colon]
    return {name: Traffic(int(numbers[8]), int(numbers[0])) for name, numbers in rows}


def routes() -> list[Route]:
    def address(text: str) -> str:
        return socket.inet_ntoa(struct.pack("=I", int(text, 16)))

    with open(f"{_OWN}/net/route", errors="replace") as table:
        return [Route(row[0], address(row[1]), address(row[7])) for row in map(str.split, list(table)[1:])]
