"""Importing: time beside umoci, podman and containerd; memory; disk space."""

import os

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


def speed(rounds):
    """A durable import of the OS image."""
    layout = images.os_image("new")
    contenders = {"ocistore": ours, "umoci": umoci, "podman": podman, "containerd": containerd}
    times = medians({name: lambda tool=tool: tool(layout) for name, tool in contenders.items()}, rounds)
    show("import", times)
    own = times.pop("ocistore")
    target("times as fast as the fastest peer", min(times.values()) / own, at_least=1.5)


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


BENCHMARKS = {"import": speed, "import-memory": memory, "disk": disk}
