"""Pulling from a registry on loopback, beside podman."""

import re

from benchmarks import images, peers
from benchmarks.importing import durable
from benchmarks.measure import MB, medians, ocistore, run, scratch, show, target
from tests.kit.servers import registry

_INSECURE = "--tls-verify=false"


def _sent(log):
    """The bytes of all replies so far, from the registry's access log."""
    return sum(map(int, re.findall(r'"GET [^"]*" \d+ (\d+)', log.read_text())))


def pulling(rounds):
    """A durable pull of the OS image, and the bytes that its update moves."""
    with scratch() as top, registry(top / "registry") as host:
        for age in ("old", "new"):
            run(*ocistore(top / "builder", "import", images.os_image(age), f"os:{age}", "--keep-blobs"))
        run(*ocistore(top / "builder", "push", "os:old", f"docker://{host}/os"))
        run(*ocistore(top / "builder", "push", "os:new", f"docker://{host}/os", "--delta-from", "os:old"))

        def measure(work, *command):
            time = durable(work, *command, "pull", _INSECURE, f"docker://{host}/os:old")
            before = _sent(top / "registry/log")
            run(*command, "pull", _INSECURE, f"docker://{host}/os:new")
            return time, (_sent(top / "registry/log") - before) / MB

        def ours():
            with scratch() as work:
                return measure(work, *ocistore(work / "store"))

        def podman():
            with scratch() as work, peers.podman(work) as command:
                return measure(work, *command)

        found = medians({"ocistore": ours, "podman": podman}, rounds)
    show("pull", {name: figures[0] for name, figures in found.items()})
    show("update", {name: figures[1] for name, figures in found.items()}, "MB")
    target("times as fast as podman", found["podman"][0] / found["ocistore"][0], at_least=1.5)
    target("share of podman's bytes", found["ocistore"][1] / found["podman"][1], at_most=0.1)


BENCHMARKS = {"pull": pulling}
