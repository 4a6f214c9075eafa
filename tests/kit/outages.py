"""Kills an agent, or cuts its power, at seeded moments of updates and rollbacks. Run as: DIRECTORY SEED COUNT."""

import collections
import json
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

from tests.kit import disks
from tests.kit.agents import CRASH, SERVE, Unit, kill, processes_with
from tests.kit.cloud import Pki
from tests.kit.commands import eventually
from tests.kit.networks import interfaces, own_network

NAMES = "app", "db"
# A second container of an instance would not get the lock, which ends with the first one's processes.
ONCE = "exec 9> /shared/$AOS_ITEM_ID; /shared/flock -n 9 || touch /shared/twice; "


class Rig:
    """Each update has two services, of which one has storage. In a bad update, one of them exits at once."""

    def __init__(self, unit, disk, seed):
        self.unit, self.disk, self.random = unit, disk, random.Random(seed)
        self.shared, self.good, self.last, self.lengths = unit.directory / "shared", 0, 0, {}
        self.shared.mkdir()
        mounts = [{"source": str(self.shared), "destination": "/shared"}]
        (unit.directory / "resources.json").write_text(json.dumps([{"name": "shared", "mounts": mounts}]))
        unit.cli.configure(
            followPeriod="100ms", healthyAfter="500ms", requireSignedStatus=True, hostBinds=["lib", "lib64"]
        )
        shutil.copy(shutil.which("flock"), self.shared)
        unit.start("--follow", unit.www)
        for is_good in (True, True, False):  # The last two show how long each kind takes.
            self.publish(is_good)
            began = time.monotonic()
            self.check(is_good, is_offline=False)
            self.lengths[is_good] = time.monotonic() - began

    def publish(self, is_good):
        self.last += 1
        options = {"resources": ["shared"], "runParameters": {"restartInterval": "50ms"}}
        culprit = None if is_good else self.random.choice(NAMES)
        for name, quotas in zip(NAMES, ({}, {"storageLimit": 1 << 20}), strict=True):
            self.unit.build(
                f"{name}:{self.last}", ONCE + (CRASH if name == culprit else SERVE), quotas=quotas, **options
            )
        self.unit.publish(*(f"{name}:{self.last}" for name in NAMES))

    def round(self):
        unit, is_good = self.unit, self.random.random() < 0.5
        harm = self.random.choice(["SIGKILL", "SIGKILL of its jobs too", "power cut", "power cut, then offline"])
        moment, saved = self.random.random(), self.random.choice([disks.JOURNAL_ONLY, disks.NOTHING])
        self.publish(is_good)
        time.sleep(moment * self.lengths[is_good])
        phase = unit.items().get(f"app:{self.last}", "pending")
        if harm.startswith("power"):
            self.disk.cut_power(saved)
            unit.reboot()
            eventually(
                lambda: not subprocess.run(["umount", self.disk.point], capture_output=True, check=False).returncode
            )
            self.disk.__enter__()
        else:
            unit.stop(signal.SIGKILL)
            for pid in set(unit.processes()).intersection(processes_with(".jobs") if "jobs" in harm else ()):
                kill(pid)
        if is_offline := "offline" in harm:
            shutil.rmtree(unit.www)
        unit.start("--follow", unit.www)
        self.check(is_good, is_offline=is_offline)
        return f"{'update' if is_good else 'rollback'}, {harm}, while {phase}"

    def check(self, is_good, *, is_offline):
        """With its link, it must end on the right version. Without, on the old one or the new."""
        unit = self.unit

        def version():
            with unit.store() as store:
                on_trial, items, states = store.status().on_trial, unit.items(), set(unit.states().values())
            is_decided = is_offline or items.get(f"app:{self.last}") == ("installed" if is_good else "error")
            allowed = {self.last if is_good else self.good, *([self.good] if is_offline else ())}
            whole = (each for each in allowed if all(items.get(f"{name}:{each}") == "installed" for name in NAMES))
            found = next((each for each in whole if states == {f"{each} active"}), None)
            return is_decided and not on_trial and len(unit.ps()) == len(NAMES) and found

        self.good = eventually(version, 60)
        instances = unit.ps()
        assert sorted(each["pid"] for each in unit.containers().values()) == sorted(
            each.pid for each in instances.values()
        )
        assert all(
            Path(f"/proc/{instances[name].pid}/root/version").read_text() == f"{name}:{self.good}" for name in NAMES
        )
        assert not (self.shared / "twice").exists()
        eventually(lambda: len(interfaces()) == 1 + len(NAMES))
        with unit.store() as store:
            assert store.verify() == []


def main(directory, seed, count):
    with (
        redirect_stdout(sys.stderr),
        own_network(),
        disks.Disk(directory / "disk", 64) as disk,
        Unit(directory, Pki(directory), disk.point / "store") as unit,
    ):
        rig = Rig(unit, disk, seed)
        outcomes = collections.Counter(rig.round() for _ in range(count))
    print(json.dumps(outcomes, sort_keys=True))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
