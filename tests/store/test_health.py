"""Damage as a state of an item: what sets it, what shows it, and what clears it."""

import errno
import os
import random
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
import zstandard

import ocistore
from ocistore.spec.digest import Digest
from ocistore.spec.settings import load_settings
from ocistore.store.clock import Reading
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.health import scrub as scrubbing
from ocistore.store.health.cursor import PARTS, Cursor
from ocistore.store.store import Store
from tests.kit import servers
from tests.kit.commands import eventually, next_line, overwrite
from tests.kit.harm import HARMS, flip_bit
from tests.kit.images import HOST, Layout, digest
from tests.kit.objects import (
    harm_object,
    has_object,
    packs,
    plain_objects,
    replace_object,
)
from tests.kit.snapshot import files_of, stored_files
from tests.kit.tars import file, tar

LAYER = tar(file("etc/own", "own"), file("shared", "shared"))
DAY = 86400


@pytest.fixture
def sources(store, image):
    """`a` and `b` share one file, and `c` shares none."""
    layers = {"a": LAYER, "b": tar(file("elsewhere", "shared")), "c": tar(file("c", "c"))}
    made = {name: image(layer) for name, layer in layers.items()}
    for name, source in made.items():
        store.import_image(source, f"{name}:1")
    return made


def damaged(store):
    return [item.name for item in store.items() if item.damaged]


def test_verify_marks_all_that_share_a_bad_file_and_one_import_clears_them(cli, store, sources):
    replace_object(cli.root, b"shared", b"SHARED")
    assert damaged(store) == [] and cli.attempt("verify", "a").returncode == 4
    assert [item["damaged"] for item in cli.json("ls")] == [True, True, False] and cli.json("inspect", "b")["damaged"]
    assert cli("ls").count("damaged") == 2 and cli.json("ls")[0]["state"] == "installed"
    assert not store.import_image(sources["b"], "b:1").damaged and damaged(store) == [] and store.verify() == []


def test_an_item_stays_marked_until_all_of_it_is_whole(cli, store, sources):
    for content in (b"shared", b"own"):
        replace_object(cli.root, content, content.upper())
    store.verify()
    store.import_image(sources["b"], "b:1")
    assert damaged(store) == ["a"]


def test_a_new_image_does_not_inherit_known_damage(cli, store, image, sources):
    replace_object(cli.root, b"shared", b"SHARED")
    store.verify()
    store.import_image(image(tar(file("new", "shared"))), "d:1")
    assert files_of(store, "d") == {"new": b"shared"} and damaged(store) == []


@pytest.mark.needs("docker-registry")
@pytest.mark.parametrize("harm", HARMS)
def test_pull_mends(harm, cli, store, sources, tmp_path):
    with servers.registry(tmp_path / "registry") as host:
        store.export("a", f"docker://{host}/a")
        store.import_image(f"docker://{host}/a:1", "a:1")
        harm_object(cli.root, b"own", HARMS[harm])
        assert store.verify() and damaged(store) == ["a"]
        store.import_image(f"docker://{host}/a:1", "a:1")
    assert damaged(store) == [] and store.verify() == []


@pytest.mark.parametrize("command", ["export a tar:out", "export a oci:out", "delta c a out"])
def test_a_command_whose_read_fails_marks_the_item_and_names_it(command, cli, store, sources, tmp_path):
    replace_object(cli.root, b"own", b"OWN")
    assert "a:1 is damaged (/etc/own" in cli.fails(4, *command.split(), cwd=tmp_path) and damaged(store) == ["a"]


def test_a_delta_on_a_damaged_base_marks_the_base(cli, store, image, sources, tmp_path):
    store.import_image(image(tar(file("etc/own", "own"), file("shared", "changed"))), "a:2")
    store.delta("a:1", "a:2", tmp_path / "delta")
    store.remove("a:2")
    replace_object(cli.root, b"own", b"OWN")
    assert "a:1 is damaged" in cli.fails(4, "import", tmp_path / "delta") and damaged(store) == ["a"]


def test_inspect_shows_an_item_that_has_lost_its_manifest(cli, sources):
    (cli.root / "blobs/sha256" / sources["a"].entries[0]["digest"][7:]).unlink()
    assert cli.json("inspect", "a")["damaged"] and "damaged" in cli("inspect", "a")


@pytest.mark.parametrize("harm", HARMS)
def test_gc_sweeps_no_object_that_an_unreadable_index_may_name(harm, cli, store, sources):
    index = cli.root / "layers/sha256" / digest(LAYER)[7:]
    store.pin("a")
    HARMS[harm](index, random.Random(0))
    assert "a:1 is damaged" in cli.attempt("rm", "b", "c").stderr.decode() and damaged(store) == ["a"]
    assert all(has_object(cli.root, content) for content in (b"own", b"shared"))
    store.unpin("a")
    store.remove("a")
    assert stored_files(cli.root) == set()


def test_a_reader_that_runs_out_of_descriptors_finds_no_damage(cli, store, sources):
    before = stored_files(cli.root)
    for limit in range(5, 12):
        command = "prlimit", f"--nofile={limit}", *cli.command("verify", "--repair")
        assert subprocess.run(command, capture_output=True, timeout=60, check=False).returncode in (0, 1)
    assert stored_files(cli.root) == before and damaged(store) == []


@pytest.mark.privileged
@pytest.mark.parametrize("victim", ["object", "index"])
def test_a_failed_read_through_the_mount_marks_the_item(victim, cli, store, sources, mount):
    if victim == "object":
        replace_object(cli.root, b"own", None)
    else:
        (cli.root / "layers/sha256" / digest(LAYER)[7:]).unlink()
    with pytest.raises(OSError, match="Input/output error"):
        (mount / "items/a/1/rootfs/etc/own").read_bytes()
    eventually(lambda: damaged(store) == ["a"])
    assert (mount / "items/b/1/rootfs/elsewhere").read_text() == "shared"


class Device:
    """A store with a clock that the test moves, and a log of the files that the scrub has hashed."""

    FILES = 200 + 4  # With the documents and the layer index.

    def __init__(self, root, monkeypatch):
        self.root, self.days, self.hashed, self.power_lasts = root, 0, [], None
        real = scrubbing._is_intact_on_disk

        def noting(store, ref):
            if len(self.hashed) == self.power_lasts:
                raise KeyboardInterrupt
            self.hashed.append(ref)
            return real(store, ref)

        monkeypatch.setattr(scrubbing, "_is_intact_on_disk", noting)
        monkeypatch.setattr(scrubbing, "_SAVE_EVERY", -1)
        with closing(self._open()) as store:
            Cursor(since=store.catalog.save_clock()).save(store.catalog)

    def scrub(self, **options):
        with closing(self._open()) as store:
            scrubbing.scrub(store, **options)

    def _open(self):
        return Store(load_settings(str(self.root)), clock=lambda: Reading(0, "boot", self.days * DAY))


@pytest.fixture
def device(cli, store, image, monkeypatch):
    store.import_image(image(tar(*(file(str(number), str(number)) for number in range(200)))), "many:1")
    return Device(cli.root, monkeypatch)


def test_the_scrub_spreads_one_pass_over_each_period(device, cli, store):
    replace_object(cli.root, b"7", b"8")
    counts = []
    for device.days in (0, 10, 20, 30.01, 1000):
        device.scrub()
        counts.append(len(device.hashed))
    total = Device.FILES
    assert counts[0] == 0 and total / 5 < counts[1] < total / 2 and counts[3:] == [total, 2 * total]
    assert len(set(device.hashed[:total])) == total and damaged(store) == ["many"]


def test_a_device_that_is_never_up_for_long_gets_through_the_scrub(device, cli):
    device.days = 31
    for device.power_lasts in range(20, 201, 20):
        with pytest.raises(KeyboardInterrupt):
            device.scrub()
    device.power_lasts = None
    device.scrub()
    assert len(set(device.hashed)) == Device.FILES and len(set(device.hashed[:200])) == 200


def test_a_device_whose_clock_stands_still_does_a_part_at_each_start(device, cli):
    for _ in range(PARTS):
        device.scrub(at_least_one=True)
    assert len(set(device.hashed)) == len(device.hashed) == Device.FILES


def test_a_file_that_the_power_never_lasts_for_does_not_hold_up_the_rest(device, cli, monkeypatch):
    monkeypatch.setattr(scrubbing, "_LARGE", 0)
    device.days, device.power_lasts = 31, 0
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            device.scrub()
    device.power_lasts = None
    device.scrub()
    assert len(set(device.hashed)) == Device.FILES - 1


def test_every_scrub_finds_a_lost_file_whichever_part_is_due(device, cli, store):
    replace_object(cli.root, b"7", None)
    device.scrub()
    assert device.hashed == [] and damaged(store) == ["many"]


@pytest.mark.privileged
def test_the_daemon_scrubs_at_idle_priority_and_logs_what_it_finds(cli, store, sources, tmp_path):
    def policies():
        tasks = Path(f"/proc/{daemon.pid}/task").iterdir()
        try:
            return {
                os.sched_getscheduler(int(pid)) for task in tasks for pid in (task / "children").read_text().split()
            }
        except OSError:  # It has just ended.
            return set()

    replace_object(cli.root, b"c", b"C")
    arguments = "mount", "--foreground", tmp_path / "mount"
    with cli.configure(verifyPeriod="1s").start(
        *arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as daemon:
        assert b"c:1 is damaged (/c:" in next_line(daemon.stderr) and damaged(store) == ["c"]
        eventually(lambda: os.SCHED_IDLE in policies())
        daemon.terminate()


def test_a_period_of_zero_is_refused(cli):
    assert "verifyPeriod" in cli.configure(verifyPeriod=0).fails(2, "ls")


def test_the_unit_configuration_comes_back_but_an_edit_stands(cli, store, tmp_path):
    (tmp_path / "unit.json").write_text('{"formatVersion": "7", "version": "2.0.0"}')
    store.set_unit_config(tmp_path / "unit.json")
    path = cli.root / "aos_unit.cfg"
    for harm in ("zeroed", "cut short", "deleted"):
        HARMS[harm](path, random.Random(0))
        assert store.verify(repair=True) == [] and store.unit_config().version == "2.0.0"
    for time, expected in ((path.stat().st_mtime_ns, "2.0.0"), (1, "3.0.0")):  # Decay leaves the time alone.
        path.write_text(path.read_text().replace("2.0.0", "3.0.0"))
        os.utime(path, ns=(time, time))
        with ocistore.Store(cli.root) as again:
            assert again.verify(repair=True) == [] and again.unit_config().version == expected


def test_a_unit_configuration_of_the_first_release_gets_a_copy_which_stands_in_for_it(cli, store, tmp_path):
    assert store.items() == []
    (path := cli.root / "aos_unit.cfg").write_text('{"formatVersion": "7", "version": "2.0.0"}')
    store.verify(repair=True)
    path.unlink()
    (tmp_path / "older.json").write_text('{"formatVersion": "7", "version": "1.0.0"}')
    with pytest.raises(ocistore.StateError, match=r"2\.0\.0 is installed"):
        store.set_unit_config(tmp_path / "older.json")


def test_an_import_mends_every_platform_that_the_item_has(cli, store, tmp_path):
    source = Layout(tmp_path / "both")
    source.tag(source.index(*(source.for_platform(f"linux/{each}") for each in (HOST, "s390x"))))
    cli("import", source, "app:1", "--all-platforms")
    replace_object(cli.root, b"linux/s390x", b"")
    assert store.verify()
    assert not cli.json("import", source, "app:1")["damaged"] and store.verify() == []


@pytest.mark.privileged("mkfs.ext4")
def test_a_bad_file_gives_way_where_there_is_no_room_for_both(compression, disk, image):
    content = random.Random(0).randbytes(8 << 20)
    source = image(tar(file("large", content)))
    with ocistore.Store(disk(16) / "store") as store:
        store.import_image(str(source), "app:1")
        (stored,) = packs(store.root) or plain_objects(store.root)
        flip_bit(stored, 8_000_000)
        store.import_image(str(source), "app:1")
        assert store.verify() == []


@pytest.mark.privileged
def test_the_daemon_brings_back_the_copy_the_marker_and_the_lock_file_with_its_holds(cli, sources, mount):
    lost = [cli.root / name for name in ("catalog.db-copy", "ocistore.format", "locks/store")]
    name = cli.names()[0]
    with open(mount / "items" / name.replace(":", "/") / "rootfs/shared"):
        for _ in range(2):  # The daemon's first scrub would do it once.
            for path in lost:
                path.unlink()
            eventually(lambda: all(path.exists() for path in lost))
        assert name in cli.fails(6, "rm", name)


def test_an_index_that_was_spoilt_before_it_got_its_checksum_is_mended(store, image):
    store.import_image(source := image(LAYER), "a:1")
    path = Path(store.root, "layers/sha256", digest(LAYER)[7:])
    index = LayerIndex.decode(path.read_bytes(), Digest(digest(LAYER)))
    framing = b"".join(index.framing()).replace(b"shared", b"shaved")
    overwrite(path, index._replace(packed_framing=zstandard.compress(framing)).encode())
    assert ["does not rebuild" in each.problem for each in store.verify()] == [True]
    assert not store.import_image(source, "a:1").damaged and store.verify() == []


def test_a_change_stands_although_the_tidying_after_it_fails(store, image, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    item = store.import_image(image(LAYER), "a:1")
    monkeypatch.setattr(Store, "update_locator", fail)
    assert store.pin(store.tag(item, "b:1"))[0].holds == ("pinned",)
