"""Network namespaces of a test's own."""

import ctypes
import os
from contextlib import contextmanager

from tests.kit.commands import run

_NETWORK = 0x40000000
_libc = ctypes.CDLL(None)
NEEDED = "runc", "busybox", "nft", "ip"


@contextmanager
def own_network():
    """Within the block this thread, and all that it starts, has a network with only loopback."""
    with open("/proc/thread-self/ns/net") as home:
        assert _libc.unshare(_NETWORK) == 0
        try:
            run("ip", "link", "set", "lo", "up")
            yield
        finally:
            assert _libc.setns(home.fileno(), _NETWORK) == 0


@contextmanager
def neighbour(path):
    """Another machine, 192.0.2.2, on a link to ours, 192.0.2.1. Yields the words that run a command there."""
    path.touch()
    run("unshare", f"--net={path}", "true")
    there = "nsenter", f"--net={path}"
    try:
        run("ip", "link", "add", "wan", "type", "veth", "peer", "eth0", "netns", path)
        for prefix, name, address in (((), "wan", "192.0.2.1/24"), (there, "eth0", "192.0.2.2/24")):
            run(*prefix, "ip", "address", "add", address, "dev", name)
            run(*prefix, "ip", "link", "set", name, "up")
        run("ip", "route", "add", "default", "via", "192.0.2.2")
        run(*there, "ip", "route", "add", "default", "via", "192.0.2.1")
        yield there
    finally:
        run("umount", path)
        os.unlink(path)


def interfaces():
    return sorted(line.split()[0].partition("@")[0] for line in run("ip", "-brief", "link").splitlines())
