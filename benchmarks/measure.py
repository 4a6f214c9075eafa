"""Timing whole processes, and printing results beside their targets."""

import os
import shutil
import statistics
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

MB = 10**6
HOME = Path(os.environ.get("OCISTORE_BENCH_DIR", "/var/tmp/ocistore-bench"))
missed = []


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, check=False, **options)
    if result.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{result.stderr.decode(errors='replace')[-2000:]}")
    return result.stdout.decode(errors="replace")


def ocistore(root, *arguments):
    return "ocistore", "--root", root, *arguments


def seconds(*command, **options):
    start = time.perf_counter()
    run(*command, **options)
    return time.perf_counter() - start


def seconds_and_peak(*command):
    """The time, and the peak resident memory in MB. GNU time forks the command, so our own memory does not count."""
    with tempfile.NamedTemporaryFile("r") as report:
        return seconds("/usr/bin/time", "-o", report.name, "-f", "%M", *command), int(report.read()) * 1024 / MB


def medians(contenders, rounds):
    """Call each contender in turn, `rounds` times over. Each returns a figure, or a tuple of them."""
    figures = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            figures[name].append(contender())
    return {
        name: tuple(map(statistics.median, zip(*runs, strict=True)))
        if isinstance(runs[0], tuple)
        else statistics.median(runs)
        for name, runs in figures.items()
    }


@contextmanager
def scratch(parent=HOME):
    """An empty directory, on the machine's own disk unless `parent` is on another."""
    parent.mkdir(parents=True, exist_ok=True)
    directory = Path(tempfile.mkdtemp(prefix="scratch-", dir=parent))
    try:
        yield directory
    finally:
        shutil.rmtree(directory)


@contextmanager
def mounted(point, *arguments):
    point.mkdir(exist_ok=True)
    run("mount", *arguments, point)
    try:
        yield point
    finally:
        run("umount", point)


@contextmanager
def store_mounted(root, point):
    run(*ocistore(root, "mount", point))
    try:
        yield point
    finally:
        run(*ocistore(root, "umount", point))


def drop_caches():
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def disk_usage(path):
    return int(run("du", "-sx", "--block-size=1", path).split()[0]) / MB


def show(label, figures, unit="s"):
    print(
        f"  {label}: "
        + ", ".join(
            f"{name} {value:,.3g} {unit}" if value < 100 else f"{name} {value:,.0f} {unit}"
            for name, value in figures.items()
        ),
        flush=True,
    )


def target(label, value, *, at_least=None, at_most=None):
    met = value >= at_least if at_least is not None else value <= at_most
    bound = f"at least {at_least}" if at_least is not None else f"at most {at_most}"
    print(f"  {'met   ' if met else 'MISSED'} {label}: {value:,.2f} ({bound})", flush=True)
    if not met:
        missed.append(label)
