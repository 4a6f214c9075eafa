"""Importing: time beside umoci, podman and containerd; memory; disk space."""

import os
import sys
from functools import partial

from benchmarks import images, peers
from benchmarks.measure import disk_usage, medians, ocistore, run, scratch, seconds, seconds_and_peak, show, target


def durable(directory, *command, **options):
    """The time until the command has ended and what it wrote is on the disk."""
    os.sync()
    return seconds(*command, **options) + seconds("sync", "--file-system", directory)


def ours(layout, before=None):
    with scratch() as work:
        if before:
            run(*ocistore(work / "store", "import", before, "image:old"))
        return durable(work, *ocistore(work / "store", "import", layout, "image:1"))


def umoci(layout):
    with scratch() as work:
        return durable(work, "umoci", "raw", "unpack", "--image", f"{layout}:1", work / "rootfs")


def podman(layout, before=None):
    with scratch() as work, peers.podman(work) as command:
        if before:
            run(*command, "pull", f"oci:{before.name}:1", cwd=before.parent)
        return durable(work, *command, "pull", f"oci:{layout.name}:1", cwd=layout.parent)


def containerd(layout):
    archive = images.archive(layout.name)
    with scratch() as work, peers.containerd(work) as ctr:
        return durable(work, *ctr, "images", "import", "--base-name", "image", archive)


def floor(layout):
    """Only inflating the layer and writing it to one file: no hash, no file of its own for anything."""
    layer = max((layout / "blobs/sha256").iterdir(), key=lambda path: path.stat().st_size)
    script = "import shutil, sys, isal.igzip as z; shutil.copyfileobj(z.open(sys.argv[1]), open('tar', 'wb'), 1 << 20)"
    with scratch() as work:
        return durable(work, sys.executable, "-c", script, layer, cwd=work)


def speed(rounds):
    """A durable import of the OS image."""
    layout = images.os_image("new")
    contenders = {"ocistore": ours, "umoci": umoci, "podman": podman, "containerd": containerd, "floor": floor}
    times = medians({name: lambda tool=tool: tool(layout) for name, tool in contenders.items()}, rounds)
    show("import", times)
    fastest = min(times[name] for name in ("umoci", "podman", "containerd"))
    target("times as fast as the fastest peer", fastest / times["ocistore"], at_least=2)


def variants(rounds):
    """The OS image as zstd, in 10 layers, and over its old version, beside podman."""
    cases = {
        "zstd": ([images.zstd_image()], 2),
        "10 layers": ([images.layered_image()], 2),
        "new over old": ([images.os_image("new"), images.os_image("old")], 3),
    }
    for label, (layouts, factor) in cases.items():
        times = medians({"ocistore": partial(ours, *layouts), "podman": partial(podman, *layouts)}, rounds)
        show(label, times)
        target(f"times as fast as podman, {label}", times["podman"] / times["ocistore"], at_least=factor)


def start_up(rounds):
    """Short commands, beside a Python that only imports click and sqlite3."""
    with scratch() as work:
        run(*ocistore(work, "import", images.os_image("new")))
        commands = {"ls": ocistore(work, "ls"), "--help": ocistore(work, "--help")}
        commands["python"] = sys.executable, "-c", "import click, sqlite3"
        times = medians({name: partial(seconds, *command) for name, command in commands.items()}, rounds * 10)
    show("time", times)
    for name in ("ls", "--help"):
        target(f"share of python's time, {name}", times[name] / times["python"], at_most=1.5)


def memory(_rounds):
    """Peak memory while importing a layer of 2 GB."""
    layout = images.large_image()
    with scratch() as work:
        _, peak = seconds_and_peak(*ocistore(work / "store", "import", layout, "large:1"))
    target("MB", peak, at_most=100)


def disk(_rounds):
    """Disk space for the old and the new OS image together."""
    with scratch() as work, peers.podman(work) as command:
        for layout in map(images.os_image, ("old", "new")):
            run(*ocistore(work / "store", "import", layout))
            run(*command, "pull", f"oci:{layout.name}:1", cwd=layout.parent)
        sizes = {"ocistore": disk_usage(work / "store"), "podman": disk_usage(work / "podman")}
    show("disk", sizes, "MB")
    target("share of podman's space", sizes["ocistore"] / sizes["podman"], at_most=0.7)


BENCHMARKS = {"import": speed, "import-variants": variants, "start-up": start_up, "import-memory": memory, "disk": disk}
