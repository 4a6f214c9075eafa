"""Kills import, rm and gc at seeded points, and cuts the power there. Run as: DIRECTORY SEED COUNT."""

import collections
import json
import os
import random
import signal
import sys
import threading
import traceback
from pathlib import Path

import ocistore.api.importing
import ocistore.store.gc.collector  # Loaded before forking, so that loading them is no part of the action.
import ocistore.store.ingest
import ocistore.transfer.sources.local
from tests.kit import disks
from tests.kit.images import Layout
from tests.kit.snapshot import stored_files
from tests.kit.tars import file, tar

VERSIONS = "1234"


class Rig:
    """The disk has room for three of the four versions, so some imports evict."""

    def __init__(self, directory, disk, seed):
        self.disk, self.random, self.config = disk, random.Random(seed), directory / "settings.json"
        self.config.write_text(json.dumps({"imagePath": str(disk.point / "store"), "updateItemTtl": "1d"}))
        self.expiring = directory / "expiring.json"
        self.expiring.write_text(json.dumps({"imagePath": str(disk.point / "store"), "updateItemTtl": 0}))
        noise = self.random.randbytes
        base = tar(*(file(f"base/{n}", noise(3000)) for n in range(8)))
        common = [file(f"common/{n}", noise(5000)) for n in range(6)]
        self.sources = {}
        for version in VERSIONS:
            own = [file(f"own/{n}", noise(100_000)) for n in range(10)]
            layout = Layout(directory / version)
            self.sources[version] = layout.tag(layout.manifest(base, tar(*common, *own)))
        disks.fill(disk.point, leave=4_300_000)
        self.lengths = collections.defaultdict(lambda: 400)

    def installed(self):
        with ocistore.Store(config=self.config) as store:
            return {item.version: item for item in store.items()}

    def round(self):
        before = self.installed()
        action = self.random.choice(["import"] * 4 + ["rm", "gc"]) if before else "import"
        version = self.random.choice(VERSIONS if action == "import" else sorted(before))
        pinned = self.random.choice([None, *(other for other in sorted(before) if other != version)])
        with ocistore.Store(config=self.config) as store:
            store.unpin(*map(str, before.values()))
            store.retire(*map(str, before.values()))
            store.pin(*([f"app:{pinned}"] if pinned else []))
        power = self.random.choice([None, disks.JOURNAL_ONLY, disks.NOTHING])
        returned = self.interrupt(action, version, power)
        if power:
            self.disk.restart()
        self.check(action, version, returned, set(before), pinned)
        return f"{action}, {'power cut' if power else 'SIGKILL'} {'after it' if returned else 'during it'}"

    def interrupt(self, action, version, power):
        """Run the action in a child that dies at a seeded system call or just after. Returns whether it finished."""
        point, delay = (
            self.random.randrange(int(self.lengths[action] * 1.15)),
            self.random.choice([0, 0, 0.0003, 0.002]),
        )
        reading, writing = os.pipe()
        child = os.fork()
        if not child:
            try:
                self.victim(action, version, power, point, delay, writing)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
        os.close(writing)
        with open(reading, "rb") as pipe:
            said = pipe.read()
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        # Learn how long the action is, so that the points keep covering all of it.
        self.lengths[action] = (self.lengths[action] + int(said)) / 2 if said else self.lengths[action] * 1.03
        return bool(said)

    def victim(self, action, version, power, point, delay, pipe):
        calls, dying = 0, threading.Event()

        def die():
            dying.set()
            if power:
                self.disk.cut_power(power)
            os.kill(os.getpid(), signal.SIGKILL)

        def count(_frame, event, function):
            nonlocal calls
            if event == "c_call" and (function.__module__ in ("posix", "fcntl") or function.__name__ == "execute"):
                calls += 1
                if calls == point + 1:  # A delay lands inside a long call, such as SQLite's commit.
                    threading.Timer(delay, die).start() if delay else die()

        store = ocistore.Store(config=self.expiring if action == "gc" else self.config)
        sys.setprofile(count)
        try:
            if action == "import":
                store.import_image(self.sources[version], f"app:{version}")
            else:
                store.gc() if action == "gc" else store.remove(f"app:{version}")
            sys.setprofile(None)
            if not dying.is_set():
                os.write(pipe, b"%d" % calls)
        except ocistore.OcistoreError:
            if not dying.is_set():
                raise
        die()

    def check(self, action, version, returned, before, pinned):
        after = set(self.installed())
        assert after <= before | {version} and (pinned is None or pinned in after)
        if action == "rm":
            assert before - after <= {version}
        if action == "import" and version in before:
            assert version in after
        if returned:
            assert after == {pinned} - {None} if action == "gc" else (version in after) == (action == "import")
        with ocistore.Store(config=self.config) as store:
            assert store.verify() == []
            if self.random.random() < 0.5:  # Otherwise the next round has to cope with the leftovers.
                store.gc()
                # Each version has 10 objects, 3 documents and a layer index; all share 14 objects and another index.
                expected = 14 * len(after) + (15 if after else 0)
                assert len(stored_files(store.root)) == expected, stored_files(store.root)


def main(directory, seed, count):
    with disks.Disk(directory / "disk", 16) as disk:
        rig = Rig(directory, disk, seed)
        print(json.dumps(collections.Counter(rig.round() for _ in range(count)), sort_keys=True))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
