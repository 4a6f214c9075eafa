"""Whether the OS image is right in every attribute. It is here because building that image needs a package mirror."""

from benchmarks import images
from benchmarks.measure import ocistore, run, scratch, store_mounted, target
from tests.kit.snapshot import snapshot


def fidelity(_rounds):
    """The OS image, in the mount and on both engines, beside `umoci raw unpack`."""
    layout = images.os_image("new")
    with scratch() as work:
        run("umoci", "raw", "unpack", "--image", f"{layout}:1", work / "umoci")
        expected = snapshot(work / "umoci")
        run(*ocistore(work / "store", "import", layout, "os:1"))
        with store_mounted(work / "store", work / "mount") as mount:
            _compare("the mount", snapshot(mount / "items/os/1/rootfs"), expected)
        for engine in ("kernel", "fuse"):
            run(*ocistore(work / "store", "prepare", "os", work / "bundle", "--engine", engine))
            found = snapshot(work / "bundle/rootfs")
            run(*ocistore(work / "store", "release", work / "bundle"))
            found["."] = found["."]._replace(links=expected["."].links)  # An overlay does not count its root's.
            _compare(f"the {engine} engine", found, expected)
        run("fsck.erofs", "--extract", *(work / "store/erofs/sha256").iterdir())


def _compare(label, found, expected):
    wrong = sorted(path for path in found.keys() | expected.keys() if found.get(path) != expected.get(path))
    for path in wrong[:5]:
        print(f"    {path}: {found.get(path)}, not {expected.get(path)}")
    target(f"paths of {len(expected):,} that differ in {label}", len(wrong), at_most=0)


BENCHMARKS = {"fidelity": fidelity}
