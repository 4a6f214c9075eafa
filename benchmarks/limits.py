"""The largest input that each limit lets in, and the smallest that it does not."""

import os
import re
import subprocess
import time
from pathlib import Path

from benchmarks.crowds import quiet_server
from benchmarks.measure import MB, scratch, seconds_and_peak, target
from tests.kit.commands import Cli
from tests.kit.extremes import GIB, LIMITS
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


def largest_upload(_rounds):
    """A partition image of 8 GiB is uploaded and built. With a byte more, the command and the server refuse it."""
    with scratch() as work, own_network(), quiet_server(work / "fleet") as server:
        (path := work / "partition.img").write_bytes(os.urandom(MB))
        os.truncate(path, 8 * GIB)
        command = server.start().cli.command("upload", path, "app:1", "--type", "component")
        took, peak = seconds_and_peak(*command)
        print(f"  at the limit: {took:.0f} s, and {peak:.0f} MB in the command")
        blobs = server.blob_names()
        os.truncate(path, 8 * GIB + 1)
        said = server.cli.fails(1, "upload", path, "app:2")
        with path.open("rb") as file:
            answer = server.request("POST", "deployment-bundles/upload/", files={"file": file}, data={"item": "app:2"})
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        target("the server's peak in MB", int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / MB, at_most=200)
        target("refusals that name the limit", ("limit" in said) + ("limit" in answer.text), at_least=2)
        target("blobs left by the refused one", len(set(server.blob_names()) - set(blobs)), at_most=0)


BENCHMARKS = {"limits": limits, "largest-upload": largest_upload}
