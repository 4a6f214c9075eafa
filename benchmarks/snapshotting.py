"""containerd on our snapshotter, beside the same containerd on its own overlay snapshotter."""

import os
import subprocess
import time
from contextlib import contextmanager
from functools import partial

from benchmarks import images
from benchmarks.measure import disk_usage, medians, scratch, show, target
from tests.kit.commands import Cli, next_line
from tests.kit.containerd import Containerd
from tests.kit.networks import own_network

SNAPSHOTTERS = "ocistore", "overlayfs"
SCRIPT = "python3 -c 'print(1)'"


@contextmanager
def _empty():
    with scratch() as work, own_network(), Containerd(work, Cli(work / "store")) as ctr:
        os.sync()
        yield ctr


def _install(ctr, snapshotter, age):
    """Returns the image's name."""
    archive = images.archive(images.os_image(age).name)
    if snapshotter == "ocistore":
        ctr.cli("import", archive, f"{age}:1")
        return ctr.add(age)
    ctr("images", "import", "--base-name", f"example.com/{age}", archive)
    return f"example.com/{age}:1"


def _until_output(ctr, snapshotter, image, began):
    command = ctr.command(*ctr.running(image, SCRIPT, "--rm", snapshotter=snapshotter))
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        assert next_line(process.stdout) == b"1\n"
        return time.perf_counter() - began


def _from_archive(snapshotter):
    with _empty() as ctr:
        began = time.perf_counter()
        first = _until_output(ctr, snapshotter, _install(ctr, snapshotter, "old"), began)
        _until_output(ctr, snapshotter, _install(ctr, snapshotter, "new"), began)
        time.sleep(1)  # The containers' snapshots are deleted meanwhile.
        return first, disk_usage(ctr.directory)


def _start(ctr, snapshotter, image):
    time.sleep(0.3)
    return _until_output(ctr, snapshotter, image, time.perf_counter())


def _first_starts(snapshotter):
    """Just after it is installed, and then with none of our trees mounted, as after a boot or a pull."""
    with _empty() as ctr:
        image = _install(ctr, snapshotter, "new")
        os.sync()
        first = _start(ctr, snapshotter, image)
        ctr.collect()
        ctr.shut_snapshotter_down()
        ctr.start_snapshotter()
        return first, _start(ctr, snapshotter, image)


def _columns(measure, rounds):
    """For each of the two figures that `measure` returns, its median on each snapshotter."""
    found = medians({name: partial(measure, name) for name in SNAPSHOTTERS}, rounds)
    return [{name: found[name][column] for name in SNAPSHOTTERS} for column in (0, 1)]


def beside_overlay(rounds):
    """The OS image in containerd: from its archive to python3's first output, disk for two versions, and a start."""
    for age in ("old", "new"):
        images.archive(images.os_image(age).name)
    times, disks = _columns(_from_archive, rounds)
    show("from the archive to the first output", times)
    target("times as fast", times["overlayfs"] / times["ocistore"], at_least=2)
    show("two versions", disks, "MB")
    target("share of the disk", disks["ocistore"] / disks["overlayfs"], at_most=0.333)

    first, unmounted = _columns(_first_starts, rounds)
    show("an image's first start", first)
    show("with no tree mounted yet", unmounted)
    with _empty() as ctr:
        starters = {name: partial(_start, ctr, name, _install(ctr, name, "new")) for name in SNAPSHOTTERS}
        os.sync()
        starts = medians(starters, 10 * rounds)
    show("each later start", starts)
    target("a start, against overlayfs", starts["ocistore"] / starts["overlayfs"], at_most=1.2)


BENCHMARKS = {"containerd": beside_overlay}
