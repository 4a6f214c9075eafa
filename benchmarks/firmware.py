"""Deltas and SquashFS: the size of an update, the cost of applying it, and reading an image in place."""

import os
from functools import partial

from benchmarks import images
from benchmarks.importing import ours
from benchmarks.measure import (
    MB,
    medians,
    ocistore,
    run,
    scratch,
    seconds_and_peak,
    show,
    store_mounted,
    target,
)
from benchmarks.reading import WORKS
from tests.kit.firmware import squash, write_tree

_AGES = "old", "new"
_PAIRS = {"OS": (images.os_tar, images.os_image, 5), "app": (images.app_tar, images.app_image, 4)}


def make_delta(work, old, new, *options):
    """Returns the file, and leaves `work/builder` holding both items."""
    for age, source in zip(_AGES, (old, new), strict=True):
        run(*ocistore(work / "builder", "import", source, f"image:{age}"))
    delta = work / f"delta-{os.urandom(4).hex()}"
    run(*ocistore(work / "builder", "delta", "image:old", "image:new", delta, *options))
    return delta


def sizes(_rounds):
    """The size of an update, beside AosCore's increment and xdelta3."""
    for label, (tar, layout, factor) in _PAIRS.items():
        old, new = (images.squashfs(tar(age).name) for age in _AGES)
        with scratch() as work:
            run("xdelta3", "-9", "-B", 1 << 28, "-e", "-s", old, new, work / "xdelta")
            files = {
                "full SquashFS": new,
                "xdelta3": work / "xdelta",
                "AosCore's increment": make_delta(work, old, new, "--format", "aos"),
                "ours, as a component": make_delta(work, old, new),
                "ours, as a service": make_delta(work, *map(layout, _AGES)),
            }
            found = {name: path.stat().st_size / MB for name, path in files.items()}
        show(f"{label} pair", found, "MB")
        larger = max(found["ours, as a component"], found["ours, as a service"])
        target(f"times smaller than the increment, {label}", found["AosCore's increment"] / larger, at_least=factor)


def applying(rounds):
    """Applying a delta, beside importing the whole new image into a store that has the old one."""
    for label, (tar, layout, _) in _PAIRS.items():
        kinds = {"service": [*map(layout, _AGES)], "component": [images.squashfs(tar(age).name) for age in _AGES]}
        for kind, (old, new) in kinds.items():
            with scratch() as work:
                sources = {
                    "delta": (make_delta(work, old, new), old),
                    "whole image": (new, old),
                    "into an empty store": (new,),
                }
                times = medians({name: partial(ours, *each) for name, each in sources.items()}, rounds)
            show(f"{label} {kind}", times)
            target(f"share of the import's time, {label} {kind}", times["delta"] / times["whole image"], at_most=1)


def memory(_rounds):
    """Peak memory while applying a delta that changes a file of 1 GB."""
    old, new = map(images.large_file_image, _AGES)
    with scratch() as work:
        delta = make_delta(work, old, new)
        run(*ocistore(work / "store", "import", old, "image:old"))
        _, peak = seconds_and_peak(*ocistore(work / "store", "import", delta))
        show("size", {"the delta": delta.stat().st_size / MB}, "MB")
    target("MB", peak, at_most=150)


def reading(rounds):
    """Reading every file of a SquashFS on a fresh mount, beside squashfuse; and through a chain of 50 increments."""
    image = images.squashfs(images.os_tar("new").name)
    with scratch() as work:
        run(*ocistore(work / "store", "import", image, "os:0"))
        for number in range(1, 51):
            increment = squash(write_tree(work / f"{number}", {f"etc/{number}": "added", "etc/hostname": str(number)}))
            run(*ocistore(work / "store", "import", increment, f"os:{number}", "--base", f"os:{number - 1}"))

        def through_ours(version):
            with store_mounted(work / "store", work / "mount") as mount:
                return WORKS["read every file"](mount / f"items/os/{version}/rootfs")

        def through_squashfuse():
            (work / "peer").mkdir(exist_ok=True)
            run("squashfuse", image, work / "peer")
            try:
                return WORKS["read every file"](work / "peer")
            finally:
                run("umount", work / "peer")

        contenders = {"ocistore": lambda: through_ours(0), "a chain of 50": lambda: through_ours(50)}
        times = medians(contenders | {"squashfuse": through_squashfuse}, rounds)
    show("read every file", times)
    target("share of squashfuse's time", times["ocistore"] / times["squashfuse"], at_most=1)
    target("the chain's share of one image's time", times["a chain of 50"] / times["ocistore"], at_most=1.1)


BENCHMARKS = {"delta-size": sizes, "delta-apply": applying, "delta-memory": memory, "squashfs": reading}
