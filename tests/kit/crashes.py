"""Kills import, rm, gc and upgrade at seeded points, and cuts the power there. Run as: DIRECTORY SEED COUNT."""

import collections
import json
import os
import random
import shutil
import signal
import sys
import threading
import traceback
from pathlib import Path

import ocistore.api.importing
import ocistore.store.gc.collector  # Loaded before forking, so that loading them is no part of the action.
import ocistore.store.ingest
import ocistore.store.repack.collect
import ocistore.transfer.sources.local
from ocistore.linux import libc
from tests.kit import disks
from tests.kit.commands import run
from tests.kit.images import Layout
from tests.kit.objects import (
    make_format_1,
    packs,
    plain_objects,
    stored_objects,
)
from tests.kit.snapshot import stored_files
from tests.kit.tars import file, tar

VERSIONS = "1234"
PHASES = {"punching": "free_garbage", "repacking": "repack"}
"""Short steps that some of the points are aimed at, by the function that does each."""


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
            # Large files are punched out of a pack. Small ones share blocks with files that stay, until gc.
            own = [file(f"own/{n}", noise(70_000 if n < 6 else 145_000)) for n in range(10)]
            mixed = [member for pair in zip(common, own, strict=False) for member in pair] + own[6:]
            layout = Layout(directory / version)
            self.sources[version] = layout.tag(layout.manifest(base, tar(*mixed)))
        disks.fill(disk.point, leave=4_300_000)
        self.lengths = collections.defaultdict(lambda: 400)
        self.lengths |= {(action, "punching"): 20 for action in ("import", "rm", "gc", "upgrade")}

    def installed(self):
        with ocistore.Store(config=self.config) as store:
            return {item.version: item for item in store.items()}

    def round(self):
        action = self.random.choice(["import"] * 7 + ["rm", "gc"] * 2 + ["upgrade"]) if self.installed() else "import"
        phase = self.random.choice([None, None, *PHASES] if action in ("gc", "upgrade") else [None, None, "punching"])
        is_to_compact = (action, phase) == ("gc", "repacking")
        fresh = self.start_afresh(in_format_1=not is_to_compact) if action == "upgrade" or is_to_compact else []
        before = self.installed()
        version = self.random.choice(VERSIONS if action == "import" else sorted(before))
        pinned = self.random.choice([None, *(other for other in sorted(before) if other != version)])
        if is_to_compact:  # The first one's pack is then mostly dead.
            version, pinned = fresh
        with ocistore.Store(config=self.config) as store:
            store.unpin(*map(str, before.values()))
            store.retire(*map(str, before.values()))
            store.pin(*([f"app:{pinned}"] if pinned else []))
        power = self.random.choice([None, disks.JOURNAL_ONLY, disks.NOTHING])
        returned, phases = self.interrupt(action, phase, version, power)
        if power:
            self.disk.restart()
        self.check(action, version, returned, set(before), pinned)
        when = "after it" if returned else f"while {phases[0]}" if phases else "during it"
        return f"{action}, {'power cut' if power else 'SIGKILL'} {when}"

    def start_afresh(self, *, in_format_1):
        """Returns the two versions that the new store has, in the order of their imports."""
        root = self.disk.point / "store"
        shutil.rmtree(root)
        run("sync", "--file-system", self.disk.point)
        if in_format_1:
            make_format_1(root)
        with ocistore.Store(config=self.config) as store:
            for version in (versions := self.random.sample(VERSIONS, 2)):
                store.import_image(self.sources[version], f"app:{version}")
        return versions

    def interrupt(self, action, phase, version, power):
        """Run the action in a child that dies at a seeded system call, or just after.

        Returns whether it finished; and if not, the phases that it was in.
        """
        point, delay = (
            self.random.randrange(int(self.lengths[action, phase] * 1.15) + 1),
            self.random.choice([0, 0, 0.0003, 0.002]),
        )
        reading, writing = os.pipe()
        child = os.fork()
        if not child:
            try:
                self.victim(action, phase, version, power, point, delay, writing)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
        os.close(writing)
        with open(reading, "rb") as pipe:
            said = pipe.read().decode().split()
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        # Learn how long the action is, so that the points keep covering all of it.
        length, counts = self.lengths[action, phase], [int(word) for word in said if word.isdigit()]
        self.lengths[action, phase] = length * 1.03 if not counts else (length + counts[0]) / 2 if counts[0] else length
        return bool(counts), [word for word in said if word in PHASES]

    def victim(self, action, phase, version, power, point, delay, pipe):
        calls, dying = 0, threading.Event()

        def die():
            dying.set()
            if power:
                self.disk.cut_power(power)
            os.kill(os.getpid(), signal.SIGKILL)

        def count(frame, event, function):
            nonlocal calls
            is_direct = event == "c_call" and (
                function.__module__ in ("posix", "fcntl") or function.__name__ == "execute"
            )
            if not is_direct and not (event == "call" and frame.f_code is libc.call.__code__):
                return
            functions = {each.f_code.co_name for each, _ in traceback.walk_stack(frame)}
            phases = [name for name in PHASES if PHASES[name] in functions]
            if phase is None or phase in phases:
                calls += 1
                if calls == point + 1:  # A delay lands inside a long call, such as SQLite's commit.
                    os.write(pipe, " ".join([*phases, ""]).encode())
                    threading.Timer(delay, die).start() if delay else die()

        store = ocistore.Store(config=self.expiring if action == "gc" else self.config)
        sys.setprofile(count)
        try:
            if action == "import":
                store.import_image(self.sources[version], f"app:{version}")
            elif action == "rm":
                store.remove(f"app:{version}")
            else:
                store.gc() if action == "gc" else store.upgrade()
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
        if action == "upgrade":
            assert after == before and not (returned and plain_objects(self.disk.point / "store"))
        elif returned:
            assert after == {pinned} - {None} if action == "gc" else (version in after) == (action == "import")
        with ocistore.Store(config=self.config) as store:
            assert store.verify() == []
            if action == "upgrade":
                store.upgrade()
                assert not plain_objects(store.root) and store.verify() == []
            if self.random.random() < 0.4:  # Otherwise the next round has to cope with the leftovers.
                store.gc()
                # Each version has 10 objects, 3 documents and a layer index; all share 14 objects and another index.
                others = [path for path in stored_files(store.root) if not path.startswith("packs/")]
                assert len(others) == 4 * len(after) + bool(after), others
                assert len(set(stored_objects(store.root))) == 10 * len(after) + 14 * bool(after)
                assert sum(pack.stat().st_blocks * 512 for pack in packs(store.root)) < 1_100_000 * len(after) + 800_000


def main(directory, seed, count):
    with disks.Disk(directory / "disk", 16) as disk:
        rig = Rig(directory, disk, seed)
        print(json.dumps(collections.Counter(rig.round() for _ in range(count)), sort_keys=True))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
