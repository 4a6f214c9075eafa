"""Reading a rootfs, on each engine and on its peers, and the cost of preparing one."""

from contextlib import contextmanager
from functools import partial

from benchmarks import images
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

    def __init__(self, work):
        self._work, self._store = work, work / "store"
        for name, layout in (("os", images.os_image("new")), ("large", images.large_file_image("old"))):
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


def _compare(rounds, mounters, limits):
    """The first mounter is ours, and the second the peer. The target is for a fresh mount."""
    with scratch() as directory:
        roots = Roots(directory)
        for (label, work), limit in zip(WORKS.items(), limits, strict=True):

            def measure(mounter, cold, label=label, work=work):
                with mounter(roots, "large" if "GB" in label else "os") as root:
                    if cold:
                        drop_caches()
                    return work(root) if cold else (work(root), work(root))

            def compare(cold, count):
                return medians({name: partial(measure, mounter, cold) for name, mounter in mounters.items()}, count)

            compare(False, 1)  # It fills the page cache.
            times = compare(False, rounds * 5 if label == "start python3" else rounds)
            show(f"{label}, fresh mount", {name: pair[0] for name, pair in times.items()})
            show(f"{label}, again", {name: pair[1] for name, pair in times.items()})
            show(f"{label}, nothing cached", compare(True, rounds))
            own, peer = times.values()
            target(f"share of the peer's time, {label}", own[0] / peer[0], at_most=limit)


def kernel(rounds):
    """The kernel engine, beside a plain kernel overlay."""
    mounters = {
        "kernel engine": lambda roots, image: roots.ours(image, "kernel"),
        "overlay": lambda roots, image: roots.overlay(image, "overlay"),
    }
    _compare(rounds, mounters, [1.2] * 4)


def fuse(rounds):
    """The FUSE mount, beside fuse-overlayfs."""
    mounters = {
        "our mount": Roots.our_mount,
        "fuse-overlayfs": lambda roots, image: roots.overlay(image, "fuse.fuse-overlayfs"),
    }
    _compare(rounds, mounters, [1, 1, 1.25, 1.25])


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


BENCHMARKS = {"kernel": kernel, "prepare": preparing, "fuse": fuse}
