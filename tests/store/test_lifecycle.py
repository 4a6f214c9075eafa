"""An item's life. The clock is the one thing that is replaced here."""

import itertools
import os
import random
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import ocistore
from ocistore import NoSpaceError, StateError
from ocistore.spec.settings import load_settings
from ocistore.store import store as core
from ocistore.store.clock import Reading
from tests.kit.commands import eventually
from tests.kit.disks import fill
from tests.kit.objects import has_object, replace_object, stored_objects
from tests.kit.snapshot import stored_files
from tests.kit.tars import file, tar

DAY = 86400
TODAY = 1_800_000_000


class Machine:
    def __init__(self, root, date=TODAY):
        self.date, self.boot, self.uptime = date, 0, 10
        self.store = ocistore.Store(root)
        self.store._store = core.Store(load_settings(str(root)), clock=self.read)

    def read(self):
        return Reading(self.date, str(self.boot), self.uptime)

    def wait(self, seconds):
        self.date, self.uptime = self.date + seconds, self.uptime + seconds

    def reboot(self, date):
        self.date, self.boot, self.uptime = date, self.boot + 1, 10

    def states(self):
        return {item.name: item.state for item in self.store.items()}


def test_an_unused_item_is_outdated_after_its_ttl_and_then_collected(cli, image):
    machine = Machine(cli.root)
    store = machine.store
    for name in ("idle", "pinned", "again"):
        store.import_image(image(tar(file("f", name))), f"{name}:1")
    store.pin("pinned")
    machine.wait(31 * DAY)
    store.import_image(image(tar(file("f", "again"))), "again:1")
    assert machine.states() == {"idle": "outdated", "pinned": "installed", "again": "installed"}
    files, planned = stored_files(cli.root), store.gc(dry_run=True)
    assert stored_files(cli.root) == files and planned.items == ("idle:1",) and planned.freed > 0
    assert store.gc() == planned
    assert store.unpin("pinned")[0].state == "outdated"


def test_a_retired_items_ttl_starts_when_its_last_hold_ends(cli, image):
    machine = Machine(cli.root)
    store = machine.store
    store.import_image(image(), "a:1")
    store.pin("a")
    assert store.retire("a")[0].state == "installed"
    with pytest.raises(StateError, match="unpin"):
        store.remove("a")
    machine.wait(40 * DAY)
    assert store.unpin("a")[0].state == "outdated"
    machine.wait(29 * DAY)
    assert store.gc().items == ()
    machine.wait(2 * DAY)
    assert store.gc().items == ("a:1",)


@pytest.mark.parametrize("start", [0, TODAY - 400 * DAY], ids=["1970", "build-date"])
def test_setting_the_date_expires_nothing(cli, image, start):
    machine = Machine(cli.root, start)
    machine.store.import_image(image(), "a:1")
    machine.date = TODAY
    assert machine.store.gc().items == ()
    machine.reboot(0)
    machine.store.gc()
    machine.reboot(TODAY + DAY)
    assert machine.states() == {"a": "installed"}
    machine.reboot(TODAY + DAY)
    machine.store.gc()
    machine.reboot(TODAY + 40 * DAY)  # With a believable date on both sides, time that it was off counts.
    assert machine.store.gc().items == ("a:1",)


def test_the_65th_outdated_item_deletes_the_oldest_across_restarts(cli, store, image):
    source = image()
    for number in range(66):
        store.import_image(source, f"a:{number}")
    store.retire("a:7")
    cli("retire", *(f"a:{number}" for number in range(64)))
    assert len(cli.names()) == 66
    assert b"deleted a:7" in cli.attempt("retire", "a:65").stderr
    assert len(cli.names()) == 65


def test_a_pin_follows_the_name_to_new_content(store, image):
    store.import_image(image(tar(file("old"))), "a:1")
    store.pin("a")
    assert store.import_image(image(tar(file("new"))), "a:1").holds == ("pinned",)


@pytest.mark.privileged("mkfs.ext4")
@pytest.mark.parametrize("seed", range(3))
def test_random_lives_on_a_small_disk_agree_with_a_model(disk, image, seed):
    """Content comes in units of 1 MB, and the disk has room for five and a half."""
    chance, partition = random.Random(seed), disk(24)
    machine = Machine(partition / "store")
    store = machine.store
    fill(partition, leave=5_700_000)
    units = {unit: file(unit, random.Random(unit).randbytes(1_000_000)) for unit in "stuvwxyz"}
    contents = {name: set(chance.sample(sorted(units), chance.randint(1, 3))) for name in "abcdef"}
    sources = {name: image(tar(file(name), *(units[unit] for unit in sorted(contents[name])))) for name in contents}
    since, pinned, retired, seen = {}, set(), set(), set()

    def expired(name):
        return name not in pinned and machine.uptime - since[name] > 30 * DAY

    def queue():
        return sorted((name for name in since if expired(name) or name in retired - pinned), key=since.get)

    def drop(*names):
        for name in names:
            del since[name]
            retired.discard(name)

    for _ in range(120):
        machine.wait(chance.choice([1, 1, 1, 11 * DAY]))
        name = chance.choice(sorted(contents))
        action = chance.choice(["import", "import", "pin", "unpin", "unpin", "retire", "retire", "rm", "gc"])
        if action == "import" or name not in since:
            waiting = [other for other in queue() if other != name]
            cuts = (waiting[:count] for count in range(len(waiting) + 1))
            victims = next(
                (cut for cut in cuts if len(set().union(*(contents[n] for n in {*since, name} - set(cut)))) <= 5), None
            )
            seen.add("no space" if victims is None else "evicted" if victims else "fits")
            if victims is None:
                with pytest.raises(NoSpaceError):
                    store.import_image(sources[name], f"{name}:1")
            else:
                store.import_image(sources[name], f"{name}:1")
                drop(*victims)
                since[name] = machine.uptime
                retired.discard(name)
        elif action == "pin":
            store.pin(name)
            pinned.add(name)
            retired.discard(name)
        elif action == "unpin":
            store.unpin(name)
            since[name] = machine.uptime if name in pinned & retired else since[name]
            pinned.discard(name)
        elif action == "retire":
            store.retire(name)
            since[name] = since[name] if name in retired else machine.uptime
            retired.add(name)
        elif action == "gc":
            store.gc()
            drop(*filter(expired, list(since)))
        elif name in pinned:
            with pytest.raises(StateError):
                store.remove(name)
        else:
            store.remove(name)
            drop(name)
        assert machine.states() == {name: "outdated" if name in queue() else "installed" for name in since}
        assert len(stored_objects(partition / "store")) == len(set().union(*map(contents.get, since)))
    assert seen == {"no space", "evicted", "fits"} and store.verify() == []
    store.close()


def test_gc_during_an_import_that_reuses_stored_data_loses_nothing(cli, store, image):
    base, reused = tar(file("base", "base")), file("reused", "reused")
    store.import_image(image(base, tar(reused)), "old:1")

    class Intruder(ocistore.Progress):
        layers = itertools.count(2)  # The first is stored, and so is no task.

        def task(self, label, total):
            if next(self.layers) == 3:
                cli("rm", "old")
                cli("gc")
            return super().task(label, total)

    with ocistore.Store(cli.root, progress=Intruder()) as importer:
        importer.import_image(image(base, tar(reused, file("x")), tar(file("last"))), "new:1")
    assert cli.names() == ["new:1"] and store.verify() == []


def test_repair_drops_damaged_content_and_names_every_item_that_needs_it(cli, store, image):
    sources = {name: image(tar(file(name, "shared"))) for name in "ab"}
    for name, source in sources.items():
        store.import_image(source, f"{name}:1")
    replace_object(cli.root, b"shared", b"SHARED")
    assert "import again: a:1, b:1" in cli.fails(4, "verify", "--repair", "a")
    assert not has_object(cli.root, b"shared")
    store.import_image(sources["a"], "a:1")
    assert store.verify() == []


@pytest.mark.privileged
def test_imports_removals_gc_and_readers_at_once_lose_nothing(cli, store, image, mount):
    shared = [file(f"shared/{n}", f"shared {n}" * 100) for n in range(40)]
    sources = [image(tar(*shared), tar(*shared[:20], file("own", str(n)))) for n in range(4)]
    store.import_image(sources[0], "held:1")
    store.import_image(sources[1], "open:1")
    store.pin("held")
    keeps_it_open = (mount / "items/open/1/rootfs/own").open()
    cli.configure(updateItemTtl=0)
    end = time.monotonic() + 8

    def repeat(*commands):
        rounds = 0
        while time.monotonic() < end:
            for command in commands:
                result = subprocess.run(command, capture_output=True, check=False)
                assert result.returncode == 0 or (command[-2] == "rm" and result.returncode == 3), result.stderr
            rounds += 1
        return rounds

    expected = mount.with_name("expected")
    shutil.copytree(mount / "items/held/1/rootfs", expected)
    work = [
        [cli.command("import", sources[2], "a:1"), cli.command("verify"), cli.command("rm", "a")],
        [cli.command("import", sources[3], "b:1"), cli.command("import", sources[2], "b:1")],
        [cli.command("gc")],
        [["diff", "-r", expected, mount / "items/held/1/rootfs"]],
        [["diff", "-r", expected / "shared", mount / "items/open/1/layers/0/shared"]],
    ]
    with keeps_it_open, ThreadPoolExecutor(len(work)) as pool:
        assert all(pool.map(lambda commands: repeat(*commands), work))
        assert keeps_it_open.read() == "1" and {"held:1", "open:1"} <= set(cli.names()) and store.verify() == []


@pytest.mark.privileged
def test_the_daemon_collects_what_is_unused_and_keeps_what_is_read(cli, store, image, tmp_path, cleanup):
    for name in ("idle", "read"):
        store.import_image(image(tar(file("f", name))), f"{name}:1")
    store.pin("read")
    cli.configure(updateItemTtl="4s", removeOutdatedPeriod="1s")("mount", tmp_path / "mount")
    cleanup.callback(cli, "umount", tmp_path / "mount")
    path = tmp_path / "mount/items/read/1/rootfs/f"
    with path.open():
        store.unpin("read")
        time.sleep(1)
    eventually(lambda: path.read_text() == "read" and len(store.items()) == 1, 30)
    assert cli.names() == ["read:1"]


@pytest.mark.privileged
def test_use_is_recorded_without_a_write_for_each_open(store, image, mount):
    imported = store.import_image(image(tar(file("f", "x"))), "a:1")
    time.sleep(1)
    (mount / "items/a/1/rootfs/f").read_text()
    eventually(lambda: store.items()[0].last_used > imported.last_used)
    written = os.stat(f"{store.root}/catalog.db").st_mtime_ns
    for _ in range(50):
        (mount / "items/a/1/rootfs/f").read_text()
        time.sleep(0.02)
    assert os.stat(f"{store.root}/catalog.db").st_mtime_ns == written


@pytest.mark.privileged
def test_verified_reads_give_eio_for_a_damaged_file(cli, store, image, tmp_path, cleanup):
    store.import_image(image(tar(file("bad", "right"), file("good", "good"))), "a:1")
    replace_object(cli.root, b"right", b"wrong")
    cli("mount", "--verify-reads", tmp_path / "mount")
    cleanup.callback(cli, "umount", tmp_path / "mount")
    with pytest.raises(OSError, match="Input/output error"):
        (tmp_path / "mount/items/a/1/rootfs/bad").read_text()
    assert (tmp_path / "mount/items/a/1/rootfs/good").read_text() == "good"
