"""Importing: time beside umoci, podman and containerd; memory; disk space, and bytes written."""

import json
import os
import sys
from functools import partial

from benchmarks import disks, images, peers
from benchmarks.measure import (
    HOME,
    disk_usage,
    medians,
    ocistore,
    run,
    scratch,
    seconds,
    seconds_and_peak,
    show,
    target,
)


def durable(directory, *command, **options):
    """The time until the command has ended and what it wrote is on the disk."""
    os.sync()
    return seconds(*command, **options) + seconds("sync", "--file-system", directory)


def ours(layout, before=None, *, on=HOME, compression=None):
    with scratch(on) as work:
        if before:
            run(*ocistore(work / "store", "import", before, "image:old"))
        return durable(work, *_importing(work, layout, compression), "image:1")


def _importing(work, layout, compression):
    """Without `compression`, it runs with the default settings."""
    if compression:
        (work / "settings.json").write_text(json.dumps({"compression": compression}))
    return ocistore(work / "store", *(["--config", work / "settings.json"] if compression else []), "import", layout)


def umoci(layout, *, on=HOME):
    with scratch(on) as work:
        return durable(work, "umoci", "raw", "unpack", "--image", f"{layout}:1", work / "rootfs")


def podman(layout, before=None, *, on=HOME):
    with scratch(on) as work, peers.podman(work) as command:
        if before:
            run(*command, "pull", f"oci:{before.name}:1", cwd=before.parent)
        return durable(work, *command, "pull", f"oci:{layout.name}:1", cwd=layout.parent)


def containerd(layout, *, on=HOME):
    archive = images.archive(layout.name)
    with scratch(on) as work, peers.containerd(work) as ctr:
        return durable(work, *ctr, "images", "import", "--base-name", "image", archive)


_PEERS = {"umoci": umoci, "podman": podman, "containerd": containerd}
_OURS = {"ocistore": ours, "with zstd": partial(ours, compression="zstd")}


def floor(layout):
    """Only inflating the layer and writing it to one file: no hash, no file of its own for anything."""
    layer = max((layout / "blobs/sha256").iterdir(), key=lambda path: path.stat().st_size)
    script = "import shutil, sys, isal.igzip as z; shutil.copyfileobj(z.open(sys.argv[1]), open('tar', 'wb'), 1 << 20)"
    with scratch() as work:
        return durable(work, sys.executable, "-c", script, layer, cwd=work)


def speed(rounds):
    """A durable import of the OS image."""
    layout = images.os_image("new")
    times = medians({name: partial(tool, layout) for name, tool in (_OURS | _PEERS | {"floor": floor}).items()}, rounds)
    show("import", times)
    target("times as fast as umoci", times["umoci"] / times["ocistore"], at_least=2.5)
    _require_twice_the_fastest_peer(times)


def slow_disk(rounds):
    """The same on a disk that writes 30 MB/s."""
    layout = images.os_image("new")
    with disks.disk(writes=30) as slow:
        probe = "dd", "if=/dev/zero", f"of={slow.path}/probe", "bs=1MB", "count=60"
        show("the disk", {"writes": 60 / durable(slow.path, *probe)}, "MB/s")
        times = medians({name: partial(tool, layout, on=slow.path) for name, tool in (_OURS | _PEERS).items()}, rounds)
    show("import", times)
    _require_twice_the_fastest_peer(times)


def _require_twice_the_fastest_peer(times):
    target("times as fast as the fastest peer", min(map(times.get, _PEERS)) / times["ocistore"], at_least=2)


def writes(_rounds):
    """The bytes that reach the device when the OS image is imported."""
    layout, sizes = images.os_image("new"), {}
    for name, compression in (("ocistore", None), ("with zstd", "zstd"), ("podman", None)):
        with disks.disk() as fresh, peers.podman(fresh.path) as podman_command:
            before = fresh.written()
            if name == "podman":
                run(*podman_command, "pull", f"oci:{layout.name}:1", cwd=layout.parent)
            else:
                run(*_importing(fresh.path, layout, compression))
            sizes[name] = fresh.written() - before
    _show_shares(sizes, "bytes", at_most=0.45)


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
    with scratch() as work, scratch() as with_zstd, peers.podman(work) as command:
        for layout in map(images.os_image, ("old", "new")):
            run(*_importing(work, layout, None))
            run(*_importing(with_zstd, layout, "zstd"))
            run(*command, "pull", f"oci:{layout.name}:1", cwd=layout.parent)
        stores = {"ocistore": work / "store", "with zstd": with_zstd / "store", "podman": work / "podman"}
        _show_shares({name: disk_usage(path) for name, path in stores.items()}, "space", at_most=0.33)


def _show_shares(sizes, what, at_most):
    show(what, sizes, "MB")
    show(f"share of podman's {what}", {name: 100 * sizes[name] / sizes["podman"] for name in _OURS}, "%")
    target(f"share of podman's {what}", sizes["ocistore"] / sizes["podman"], at_most=at_most)


BENCHMARKS = {
    "import": speed,
    "import-slow-disk": slow_disk,
    "import-writes": writes,
    "import-variants": variants,
    "start-up": start_up,
    "import-memory": memory,
    "disk": disk,
}
