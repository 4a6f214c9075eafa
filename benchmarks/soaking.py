"""A fleet under every kind of strain at once, for an hour. `soaked_unit.py` has what is done to each unit."""

import collections
import os
import random
import signal
import statistics
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from benchmarks.crowds import quiet_server
from benchmarks.measure import disk_usage, scratch, show, target
from benchmarks.soaked_unit import RemoteUnit, resources_of
from tests.kit.agents import CRASH, SERVE
from tests.kit.commands import eventually
from tests.kit.networks import own_network
from tests.kit.tars import file, tar

MINUTES = float(os.environ.get("OCISTORE_BENCH_MINUTES", "60"))
SEED = int(os.environ.get("OCISTORE_BENCH_SEED", "1"))
STORM = 12
"""For how many seconds of each round the units are harmed."""
LEEWAY = {"MB of memory": 1.1, "MB of disk": 1.1}
"""What a figure may be multiplied by, since it varies from round to round. Counts may not rise at all."""


class Soak:
    """In each round a version is rolled out during a storm. Afterwards all must come right with no help."""

    def __init__(self, server, units):
        self.server, self.units, self.random = server, units, random.Random(SEED)
        self.right, self.events, self.samples = None, collections.Counter(), []

    def round(self, version, *, may_kill_server):
        server, is_good = self.server, self.right is None or self.random.random() < 0.7
        # Half of each version's data is new, so a delta pays, and a unit's disk is full after a few.
        bulk = tar(
            *(file(f"bulk{each % 2}", random.Random(each).randbytes(1_500_000)) for each in (version - 1, version))
        )
        options = {"runParameters": {"restartInterval": "100ms"}, "quotas": {"storageLimit": 1 << 20}}
        batch = server.upload(f"app:{version}", SERVE if is_good else CRASH, bulk, base=True, **options)
        server.assign("app")
        campaign = server.roll_out(batch, healthy_for=2, timeout=400, quorum=1)
        if self.right is not None:
            self._storm(may_kill_server)
        ended = server.ended(campaign, 600)
        assert is_good or ended["state"] == "FAIL", ended
        self.right = str(version) if ended["state"] == "SUCCESS" else self.right
        self.events[
            f"{'good' if is_good else 'bad'} versions {'kept' if self.right == str(version) else 'taken back'}"
        ] += 1
        if is_good and ended["state"] != "SUCCESS":
            print(f"    version {version} was taken back: {ended['reason']}", flush=True)
        for unit in self.units:
            unit.ask("settle", self.right)
        self.samples.append(self._sample())

    def _storm(self, may_kill_server):
        for unit in self.units:
            unit.send("storm", STORM)
        if may_kill_server and self.random.random() < 0.5:
            time.sleep(self.random.uniform(0, STORM / 2))
            self.server.stop(signal.SIGKILL)
            self.server.start()
            self.events["kills of the server"] += 1
        for unit in self.units:
            self.events.update(unit.answer())

    def _sample(self):
        eventually(lambda: not [*self.server.directory.glob("work/*/*")], 120)  # No build or delta is under way.
        found = {("the server", key): value for key, value in resources_of([self.server.process.pid]).items()}
        blobs = self.server.directory / "blobs"  # Every version stays, and for some hours so does its upload.
        found["the server", "MB of disk"] = disk_usage(self.server.directory) - disk_usage(blobs)
        for unit in self.units:
            found |= {(unit.name, key): value for key, value in unit.ask("sample").items()}
        in_use = {device for unit in self.units for device in unit.ask("devices")}
        return found | {
            ("all", "loop devices that no mount has"): len(_loop_devices(self.server.directory.parent) - in_use)
        }


def _loop_devices(work):
    """Ours, and those whose file is on a disk that has gone."""
    found = set()
    for path in Path("/sys/block").glob("loop*/loop/backing_file"):
        with suppress(OSError):
            if path.read_text().startswith((str(work), "/store/")):
                found.add((path.parents[1] / "dev").read_text().strip())
    return found


def soak(_rounds):
    """An hour of good and bad rollouts to 3 units on small disks, with kills, power cuts, damage and a bad link."""
    with scratch() as work, own_network(), ExitStack() as stack:
        server = stack.enter_context(quiet_server(work / "fleet")).start(
            "--keep-monitoring", "2m", "--keep-alerts", "2m"
        )
        port, units = int(server.url.rpartition(":")[2]), []
        for number, name in enumerate(("steady", "van", "bus")):
            enrolment = server.api("POST", "tokens/", {})["command"].split()[1:]
            units.append(stack.enter_context(RemoteUnit(work / name, port, enrolment, SEED + number)))
        run, began, version = Soak(server, units), time.monotonic(), 0
        while (passed := (time.monotonic() - began) / 60 / MINUTES) < 1:
            # Only a process that lives long can show a leak. So the server is spared later on, as is the first unit.
            run.round(version := version + 1, may_kill_server=passed < 0.25)
        evictions = sum(unit.ask("evictions") for unit in units)
    print(
        f"  {version} rounds in {(time.monotonic() - began) / 60:.0f} minutes; each ended with all on the right version"
    )
    show("in them", dict(sorted(run.events.items())) | {"evictions": evictions}, "")
    fifth = max(1, version // 5)
    for key in run.samples[0]:
        early, late = (
            statistics.median_high(each[key] for each in part[:fifth])
            for part in (run.samples[-3 * fifth :], run.samples[-fifth:])
        )
        target(
            f"{key[0]}, {key[1]}: {early:,.4g} in the middle, and at the end",
            late,
            at_most=round(early * LEEWAY.get(key[1], 1), 2),
        )


BENCHMARKS = {"soak": soak}
