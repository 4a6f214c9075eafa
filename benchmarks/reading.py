"""Reading a rootfs, on each engine and on its peers, and the cost of preparing one."""

from contextlib import contextmanager
from functools import partial

from benchmarks import disks, images
from benchmarks.importing import durable
from benchmarks.measure import (
    drop_caches,
    medians,
    mounted,
    ocistore,
    run,
    scratch,
    seconds,
    show,
    store_mounted,
    target,
)

WORKS = {
    "start python3": lambda root: seconds("chroot", root, "/usr/bin/python3", "-B", "-c", "pass"),
    "find": lambda root: seconds("find", root, "-printf", "%s"),
    "read every file": lambda root: seconds("tar", "-C", root, "-cf", "/dev/zero", "."),  # It would skip /dev/null.
    "read one 1 GB file": lambda root: seconds("dd", f"if={root}/large", "of=/dev/null", "bs=1M"),
}


class Roots:
    """Each way to mount an image afresh."""

    def __init__(self, work, layouts):
        self._work, self._store = work, work / "store"
        for name, layout in layouts.items():
            run(*ocistore(self._store, "import", layout, f"{name}:1"))
            run("umoci", "raw", "unpack", "--image", f"{layout}:1", work / name)
        run("sync")

    @contextmanager
    def ours(self, image, engine):
        run(*ocistore(self._store, "prepare", image, self._work / "bundle", "--engine", engine))
        try:
            yield self._work / "bundle/rootfs"
        finally:
            run(*ocistore(self._store, "release", self._work / "bundle"))

    @contextmanager
    def our_mount(self, image):
        with store_mounted(self._store, self._work / "mount") as mount:
            yield mount / f"items/{image}/1/rootfs"

    @contextmanager
    def overlay(self, image, filesystem):
        with mounted(self._work / "scratch", "-t", "tmpfs", "tmpfs") as top:
            run("mkdir", top / "upper", top / "work")
            options = f"lowerdir={self._work / image},upperdir={top}/upper,workdir={top}/work"
            with mounted(self._work / "peer", "-t", filesystem, "-o", options, filesystem.rpartition(".")[2]) as root:
                yield root


_KERNEL = {
    "kernel engine": lambda roots, image: roots.ours(image, "kernel"),
    "overlay": lambda roots, image: roots.overlay(image, "overlay"),
}
_FUSE = {
    "our mount": Roots.our_mount,
    "fuse-overlayfs": lambda roots, image: roots.overlay(image, "fuse.fuse-overlayfs"),
}


def _times(roots, mounters, label, rounds, *, cold):
    """For each mounter: the time with all caches dropped, or else the times of a first and a second pass."""

    def measure(mounter):
        with mounter(roots, "large" if "GB" in label else "os") as root:
            if cold:
                drop_caches()
            return WORKS[label](root) if cold else (WORKS[label](root), WORKS[label](root))

    count = rounds * 5 if label == "start python3" else rounds
    return medians({name: partial(measure, mounter) for name, mounter in mounters.items()}, count)


def _compare(rounds, mounters, limits):
    """The first mounter is ours, and the second the peer. `limits` are by the work and the state of the caches."""
    with scratch() as directory:
        roots = Roots(directory, {"os": images.os_image("new"), "large": images.large_file_image("old")})
        for label in WORKS:
            _times(roots, mounters, label, 1, cold=False)  # It fills the page cache.
            passes = _times(roots, mounters, label, rounds, cold=False)
            states = {
                "fresh mount": {name: pair[0] for name, pair in passes.items()},
                "warm": {name: pair[1] for name, pair in passes.items()},
                "cold": _times(roots, mounters, label, rounds, cold=True),
            }
            for state, times in states.items():
                show(f"{label}, {state}", times)
                if limit := limits.get((label, state)):
                    own, peer = times.values()
                    target(f"share of the peer's time, {label}, {state}", own / peer, at_most=limit)


def kernel(rounds):
    """The kernel engine, beside a plain kernel overlay."""
    warm = {(label, "warm"): 1.2 for label in ("start python3", "find", "read every file")}
    _compare(rounds, _KERNEL, warm | {("start python3", "cold"): 1.3})


def fuse(rounds):
    """The FUSE mount, beside fuse-overlayfs."""
    limits = {"start python3": 1.2, "find": 0.8, "read every file": 1.2, "read one 1 GB file": 1.25}
    _compare(rounds, _FUSE, {(label, "fresh mount"): limit for label, limit in limits.items()})


def slow_disk(rounds):
    """Both, with nothing cached, on a disk that reads 100 MB/s."""
    with disks.disk(reads=100) as slow:
        roots = Roots(slow.path, {"os": images.os_image("new")})
        run("dd", "if=/dev/zero", f"of={slow.path}/probe", "bs=1MB", "count=200")
        drop_caches()
        show("the disk", {"reads": 200 / seconds("dd", f"if={slow.path}/probe", "of=/dev/null", "bs=1M")}, "MB/s")
        for label in ("start python3", "read every file"):
            show(label, _times(roots, _KERNEL | _FUSE, label, rounds, cold=True))


def preparing(rounds):
    """prepare of the OS image, beside its import."""

    def once():
        with scratch() as work:
            times = [durable(work, *ocistore(work / "store", "import", images.os_image("new"), "os:1"))]
            for _ in range(2):
                times.append(seconds(*ocistore(work / "store", "prepare", "os", work / "bundle", "--engine", "kernel")))
                run(*ocistore(work / "store", "release", work / "bundle"))
            return tuple(times)

    times = dict(zip(("import", "first prepare", "prepare"), medians({"": once}, rounds)[""], strict=True))
    show("time", times)
    target("share of the import's time", times["prepare"] / times["import"], at_most=0.2)


BENCHMARKS = {"kernel": kernel, "prepare": preparing, "fuse": fuse, "read-slow-disk": slow_disk}
