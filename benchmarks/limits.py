"""The largest input that each limit lets in, and the smallest that it does not."""

import os
import subprocess
import time

from benchmarks.measure import MB, scratch, target
from tests.kit.commands import Cli
from tests.kit.extremes import LIMITS
from tests.kit.networks import own_network

SECONDS, MEMORY = 600, 3000 * MB
CHOSEN = os.environ.get("OCISTORE_BENCH_LIMITS", "")
"""A word in the names of those to try; by default all."""


def _attempt(build, size):
    """The exit code, what was said, the seconds, and the peak memory in MB."""
    with scratch() as work, own_network():
        cli, report = Cli(work / "store").configure(runtimeDir=str(work / "run")), work / "peak"
        capped = "/usr/bin/time", "-q", "-o", report, "-f", "%M", "timeout", str(SECONDS), "prlimit", f"--data={MEMORY}"
        command, began = [*capped, *cli.command(*build(work, cli, size))], time.perf_counter()
        result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
        return result.returncode, result.stderr, time.perf_counter() - began, int(report.read_text()) * 1024 / MB


def limits(_rounds):
    """Each stated limit, at it and just past it, with 10 minutes and 3 GB."""
    wrong = 0
    for name, (most, build, _) in ((name, limit) for name, limit in LIMITS.items() if CHOSEN in name):
        at, past = _attempt(build, most), _attempt(build, most + 1)
        print(
            f"  {name}, {most:,}: {at[2]:.1f} s and {at[3]:.0f} MB; refused after {past[2]:.1f} s and {past[3]:.0f} MB",
            flush=True,
        )
        if at[0] or past[0] != 1 or "limit" not in past[1] or past[1].count("\n") != 1:
            print(f"    it is wrong: at the limit {at[:2]}, and past it {past[:2]}")
            wrong += 1
    target("limits that are not where they are said to be", wrong, at_most=0)


BENCHMARKS = {"limits": limits}
