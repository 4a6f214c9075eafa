"""How time and memory grow with an image, and how the mount bears many users at once."""

import os
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from benchmarks import images, peers
from benchmarks.measure import MB, drop_caches, ocistore, run, scratch, seconds, seconds_and_peak, show, target

_SHAPES = {
    "11,000": (11_000, 100),
    "110,000": (110_000, 100),
    "1,100,000": (1_100_000, 100),
    "one directory of 200,000": (200_000, 200_000),
}


@contextmanager
def _daemon(work):
    """Yields a function that gives a figure of the daemon's memory, such as VmRSS, in MB."""
    with peers.daemon(*ocistore(work / "store", "mount", "--foreground", work / "mount")) as process:
        peers.wait_for((work / "mount/items").exists)
        yield (
            lambda name: (
                int(re.search(rf"{name}:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024 / MB
            )
        )


def _costs(layout, label):
    with scratch() as work:
        costs = {"import": seconds_and_peak(*ocistore(work / "store", "import", layout, "many:1"))}
        costs |= {name: seconds_and_peak(*ocistore(work / "store", name)) for name in ("verify", "gc")}
        with _daemon(work) as memory:
            rootfs, idle = work / "mount/items/many/1/rootfs", memory("VmRSS")
            costs["first lookup"] = seconds("stat", rootfs / "usr/0/file-0"), memory("VmHWM")
            costs["walk"] = seconds("find", rootfs, "-printf", "%s"), memory("VmRSS")
            drop_caches()
            time.sleep(2)
            show(
                f"{label}: the daemon", {"idle": idle, "once the kernel has forgotten the tree": memory("VmRSS")}, "MB"
            )
        return costs


def entries(_rounds):
    """Import, first lookup, a walk, verify and gc, for images of more and more files."""
    found = {}
    for label, shape in _SHAPES.items():
        found[label] = _costs(images.many_files(*shape), label)
        for column, unit in enumerate(("s", "MB")):
            show(label, {name: figures[column] for name, figures in found[label].items()}, unit)
    for name in found["110,000"]:
        growth = max(
            large / small for large, small in zip(found["1,100,000"][name], found["110,000"][name], strict=True)
        )
        target(f"growth of {name} for 10 times the files", growth, at_most=11 if name in ("import", "verify") else 15)
    target("peak MB of the import of 1,100,000 files", found["1,100,000"]["import"][1], at_most=400)
    target("the daemon's MB after a walk of 110,000 files", found["110,000"]["walk"][1], at_most=120)


def crowd(_rounds):
    """20 containers start at once from the mount, while an import and a gc run. Then a large image loads."""
    with scratch() as work:
        store = work / "store"
        run(*ocistore(store, "import", images.os_image("new"), "os:1"))
        run(*ocistore(store, "import", images.many_files(*_SHAPES["one directory of 200,000"]), "many:1"))
        with _daemon(work):
            container = ocistore(store, "run", "os:1", "--engine", "fuse", "--", "python3", "-c", "import json, ssl")
            others = ocistore(store, "import", images.os_image("old"), "os:0"), ocistore(store, "gc")
            alone = seconds(*container, stdin=subprocess.DEVNULL)
            with ThreadPoolExecutor(22) as pool:
                outcomes = [
                    pool.submit(seconds, *command, stdin=subprocess.DEVNULL) for command in (*others, *[container] * 20)
                ]
            target("commands that failed", sum(outcome.exception() is not None for outcome in outcomes), at_most=0)
            show(
                "a container, from start to end",
                {"alone": alone, "slowest of 20": max(each.result() for each in outcomes[2:])},
            )

            waits, start = [], time.perf_counter()
            with subprocess.Popen(
                ["stat", work / "mount/items/many/1/rootfs/usr"], stdout=subprocess.DEVNULL
            ) as loading:
                while loading.poll() is None:
                    began = time.perf_counter()
                    os.close(os.open(work / "mount/items/os/1/rootfs/etc/passwd", os.O_RDONLY))
                    waits.append(time.perf_counter() - began)
            load = time.perf_counter() - start
    show(
        "while 200,000 files load",
        {"the load": load, "another image's median open": sorted(waits)[len(waits) // 2], "its slowest": max(waits)},
    )
    target("the slowest open's share of the load", max(waits) / load, at_most=0.25)


BENCHMARKS = {"entries": entries, "crowd": crowd}
