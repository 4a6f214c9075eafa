"""The agent: what it costs while idle, how long a service is away, and kills and power cuts."""

import itertools
import json
import os
import shutil
import socket
import statistics
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks import images
from benchmarks.measure import MB, run, scratch, show, target
from tests.kit import disks
from tests.kit.agents import CRASH, SERVE, Unit
from tests.kit.cloud import Pki
from tests.kit.commands import eventually
from tests.kit.fleets import Server
from tests.kit.networks import own_network
from tests.kit.servers import serving
from tests.kit.tars import file, tar

DEFAULTS = dict.fromkeys(("stopTimeout", "monitoring"))
IDLE = 120
WATCHED = {
    "quotas": {"ramLimit": 32 * MB, "storageLimit": MB, "uploadLimit": 100 * MB},
    "alertRules": {"ram": {"minThreshold": 80, "maxThreshold": 90}},
}


@contextmanager
def own_unit(megabytes, **settings):
    """With its store on a disk of its own."""
    with (
        scratch() as work,
        own_network(),
        disks.Disk(work / "disk", megabytes, "-Elazy_itable_init=0,lazy_journal_init=0") as disk,
        Unit(work, Pki(work), disk.point / "store", **DEFAULTS | settings) as unit,
    ):
        yield unit
        unit.stop()
        unit.log_file.unlink()


def _cpu_seconds(pids):
    """With that of the children which they have waited for."""
    fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15] for pid in pids]
    return sum(int(ticks) for each in fields for ticks in each) / os.sysconf("SC_CLK_TCK")


def _resident(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / MB


def _written(path):
    for _ in range(2):  # The first brings what an instance's storage has kept back to the disk's own cache.
        os.sync()
    device = os.stat(path).st_dev
    return 512 * int(Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()[6])


def _measure_idling(unit):
    eventually(lambda: [each.state for each in unit.ps().values()] == ["active"] * 20, 180)
    time.sleep(35)  # Until the kernel has written back what the start left in each storage.
    pids = [unit.agent.pid, *unit.processes()]
    cpu, written, peak = _cpu_seconds(pids), _written(unit.cli.root), 0
    for _ in range(IDLE):
        time.sleep(1)
        peak = max(peak, sum(map(_resident, [unit.agent.pid, *unit.processes()])))
    show("resident", dict(zip(("agent", "shim"), map(_resident, pids), strict=True)), "MB")
    target("MB of the agent's processes together", peak, at_most=80)
    target("percent of one core", 100 * (_cpu_seconds(pids) - cpu) / IDLE, at_most=1)
    target("bytes written to the flash", _written(unit.cli.root) - written, at_most=0)


def idle(_rounds):
    """The agent and its shim with 20 idle instances, following a web server, for two minutes."""
    with own_unit(256, healthyAfter="2s") as unit:

        def answer(request):
            path = unit.www / request.path.lstrip("/")
            request.file(path.read_bytes()) if path.is_file() else request.reply(404)

        unit.publish(*(unit.build(f"app{number}:1", **WATCHED) for number in range(20)))
        with serving(answer) as web:
            _measure_idling(unit.start("--follow", f"http://{web.host}"))


def idle_linked(_rounds):
    """The same, with a link to a fleet's server."""
    with own_unit(256, healthyAfter="2s") as unit, Server(unit.directory / "fleet") as server:
        server.start().enrol(unit.cli, "van")
        for number in range(20):
            server.ship(f"app{number}:1", base=True, **WATCHED)
        _measure_idling(unit.start())
        server.stop()
        server.log_file.unlink()


@contextmanager
def _asking(address):
    """Asks a service for its version every 5 ms. Yields the list of the times and versions of its answers."""
    answers, is_done = [], threading.Event()

    def ask():
        while not is_done.wait(0.005):
            with socket.socket() as client:
                client.settimeout(0.05)
                try:
                    client.connect((address, 80))
                    client.sendall(b"GET /version HTTP/1.0\r\n\r\n")
                    reply = client.makefile("rb").read()
                except OSError:
                    continue
            if version := reply.partition(b"\r\n\r\n")[2]:
                answers.append((time.monotonic(), version.decode()))

    (thread := threading.Thread(target=ask)).start()
    try:
        eventually(lambda: answers)
        yield answers
    finally:
        is_done.set()
        thread.join()


def _gap(answers):
    return max(later - earlier for (earlier, _), (later, _) in itertools.pairwise(answers))


def _replacing(unit, layers, rounds):
    """The median gap of an update, and the median time from a bad version's commit until the old one answers again."""

    def build(version, script):
        return unit.build(f"app:{version}", script, *layers, quotas={"storageLimit": 8 * MB}, base=not layers)

    unit.deploy(build(0, SERVE))
    unit.start().settles({"app": "0 active"}, {"app:0": "installed"})
    gaps, returns, address = [], [], unit.ps()["app"].address
    for number in range(1, rounds + 1):
        good, bad = build(number, SERVE), build(f"{number}-bad", CRASH)
        with _asking(address) as answers:
            unit.deploy(good)
            eventually(lambda answers=answers, good=good: answers[-1][1] == good)
        gaps.append(_gap(answers))
        unit.settles({"app": f"{number} active"}, {good: "installed"})
        with _asking(address) as answers:
            unit.deploy(bad)
            began = time.monotonic()
            shutil.rmtree(unit.www)  # So nothing can be downloaded.
            eventually(lambda answers=answers: _gap(answers) > 1, 60)
        returns.append(next(b for (a, _), (b, _) in itertools.pairwise(answers) if b - a > 1) - began)
        unit.settles({"app": f"{number} active"}, {good: "installed", bad: "error"})
    return statistics.median(gaps), statistics.median(returns)


def _httpd():
    return tar(file("usr/bin/httpd", Path(shutil.which("busybox")).read_bytes(), 0o755))


def replacing(rounds):
    """The gap in a service with storage at an update, and the rollback of a version that exits at once."""
    for label, layers in (("busybox", ()), ("over the OS image", (images.os_tar("new").read_bytes(), _httpd()))):
        with own_unit(1024, healthyAfter="2s") as unit:
            gap, back = _replacing(unit, layers, rounds)
        target(f"{label}: seconds with no answer", gap, at_most=1)
        target(f"{label}: seconds until the old version answers again", back, at_most=10)


def outages(_rounds):
    """200 kills of the agent and power cuts, at seeded moments of updates and rollbacks."""
    with scratch() as work:
        # It stops at the first round that does not end on one whole version, running once.
        outcomes = json.loads(run(sys.executable, "-m", "tests.kit.outages", work, 200, 200))
    for outcome, count in outcomes.items():
        print(f"  {count:4} {outcome}")
    target("rounds that ended on one whole version, running once", sum(outcomes.values()), at_least=200)


BENCHMARKS = {"idle": idle, "idle-linked": idle_linked, "replacing": replacing, "outages": outages}
