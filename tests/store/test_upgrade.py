"""From format 1 to format 2."""

import random
import subprocess
import time

import pytest

import ocistore
from ocistore.store import locks
from ocistore.store.layout import Layout
from ocistore.store.repack import collect
from tests.kit.commands import Cli, eventually, next_line, run
from tests.kit.disks import fill, free_bytes
from tests.kit.firmware import prose
from tests.kit.harm import HARMS
from tests.kit.images import busybox_layer
from tests.kit.objects import make_format_1, object_path, packs, plain_objects, replace_object
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar

MB = 1 << 20


@pytest.fixture
def cli(tmp_path):
    make_format_1(tmp_path / "store")
    return Cli(tmp_path / "store").configure(runtimeDir=str(tmp_path / "run"))


def marker(cli):
    return (cli.root / "ocistore.format").read_text()


def test_a_store_stays_of_format_1_until_it_is_upgraded(cli, store, image):
    files = {"text": b"a line\n" * 100_000, "small": b"small"}
    cli("import", image(tar(*map(file, files, files.values()))), "app:1")
    for harm in HARMS.values():
        harm(cli.root / "ocistore.format", random.Random(0))
        cli("gc")
        assert marker(cli) == "1\n" and not (cli.root / "packs").exists() and len(plain_objects(cli.root)) == 2
    before = store.usage().used
    result = cli.json("upgrade")
    assert result == {"format": 2, "formerFormat": 1, "packed": 2, "freed": before - store.usage().used, "inUse": 0}
    assert marker(cli) == "2\n" and result["freed"] > 650_000 and list((cli.root / "objects").iterdir()) == []
    assert files_of(store, "app") == files and store.verify() == []
    assert cli("upgrade") == "The store is of format 2 already\n"
    store.import_image(image(tar(file("new", "new"))), "app:2")  # It was open all the while.
    assert len(packs(cli.root)) == 2 and plain_objects(cli.root) == set()


def test_gc_goes_on_with_an_upgrade_that_was_cut_off(cli, store, image):
    class PowerCut(ocistore.Progress):
        def task(self, label, total):
            raise KeyboardInterrupt

    store.import_image(image(tar(file("a", "a"))), "app:1")
    with ocistore.Store(cli.root, progress=PowerCut()) as interrupted, pytest.raises(KeyboardInterrupt):
        interrupted.upgrade()
    assert marker(cli) == "2\n" and len(plain_objects(cli.root)) == 1
    cli("gc")
    assert plain_objects(cli.root) == set() and files_of(store, "app") == {"a": b"a"}


def test_a_damaged_object_is_not_packed_and_its_item_is_marked(cli, store, image):
    store.import_image(source := image(tar(file("a", "right"), file("b", "sound"))), "app:1")
    replace_object(cli.root, b"right", b"wrong")
    result = cli.attempt("upgrade")
    assert b"Packed 1 file" in result.stdout and b"app:1 is damaged" in result.stderr and store.inspect("app").damaged
    store.import_image(source, "app:1")
    assert store.verify() == [] and plain_objects(cli.root) == set()


@pytest.mark.privileged("mkfs.ext4")
def test_it_needs_little_room_beyond_the_largest_file(disk, image):
    make_format_1(root := (partition := disk(96)) / "store")
    files = {f"noise/{number}": random.Random(number).randbytes(MB // 2) for number in range(100)}
    files["largest"] = random.Random("largest").randbytes(10 * MB)
    with ocistore.Store(root) as store:
        store.import_image(image(tar(*map(file, files, files.values()))), "app:1")
        store.retire("app")
        fill(partition, leave=2 * MB)
        with pytest.raises(ocistore.NoSpaceError, match="the last 1 files"):
            store.upgrade()
        assert plain_objects(root) == {object_path(root, files["largest"])} and store.verify() == []
        (partition / "filler").unlink()
        run("sync", "--file-system", partition)
        fill(partition, leave=11 * MB)
        store.upgrade()
        assert plain_objects(root) == set() and len(packs(root)) <= 16 and files_of(store, "app") == files


@pytest.mark.privileged("runc", "busybox")
@pytest.mark.parametrize("engine", ["kernel", "fuse"])
def test_containers_keep_running_and_their_plain_objects_go_when_they_end(engine, cli, store, image, tmp_path):
    store.import_image(image(busybox_layer(), tar(file("late", "read after it all\n"))), "app:1")
    store.import_image(image(tar(file("idle", prose(0, MB)))), "idle:1")
    command = "run", "app", "--engine", engine, "--", "sh", "-c", "echo ready; read go; cat /late"
    with cli.start(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as container:
        assert next_line(container.stdout) == b"ready\n"
        assert "Kept 5 plain files until" in cli("upgrade") and len(plain_objects(cli.root)) == 5
        cli("prepare", "app", tmp_path / "later", "--engine", "kernel")
        cli("gc")
        assert container.communicate(b"\n", 60)[0] == b"read after it all\n"
    assert plain_objects(cli.root) == set() and (tmp_path / "later/rootfs/late").read_text() == "read after it all\n"
    cli("release", tmp_path / "later")


@pytest.mark.privileged("mkfs.ext4")
def test_what_containers_read_waits_for_their_end_if_there_is_no_room_for_it_twice(disk, image, tmp_path):
    make_format_1(root := (partition := disk(32)) / "store")
    files = {str(number): random.Random(number).randbytes(MB) for number in range(12)}
    with ocistore.Store(root) as store:
        store.import_image(image(tar(*map(file, files, files.values()))), "app:1")
        store.prepare("app", tmp_path / "bundle")
        fill(partition, leave=3 * MB)
        assert store.upgrade().in_use == 12
        store.gc()
        assert free_bytes(partition) > 2.5 * MB and packs(root) == []
        assert {name: (tmp_path / "bundle/rootfs" / name).read_bytes() for name in files} == files
        store.release(tmp_path / "bundle")
        assert plain_objects(root) == set() and store.verify() == []


def test_it_is_refused_under_a_daemon_that_cannot_read_packs(cli, store):
    with locks.Leases(Layout(cli.root)) as older_daemon:
        older_daemon.acquire((1 << 32) + 77, shared=True)
        assert "restart it first" in cli.fails(6, "upgrade") and marker(cli) == "1\n"


@pytest.mark.privileged
def test_the_mount_serves_on_through_an_upgrade(cli, store, image, mount):
    store.import_image(image(tar(file("a", "before"), file("b", "after"))), "app:1")
    assert (mount / "items/app/1/rootfs/a").read_text() == "before"
    cli("upgrade")
    assert plain_objects(cli.root) == set() and (mount / "items/app/1/rootfs/b").read_text() == "after"


@pytest.mark.privileged
def test_the_daemon_frees_what_a_container_of_the_first_release_leaves(cli, store, image, mount, tmp_path, monkeypatch):
    store.import_image(image(tar(file("a", "a"))), "app:1")
    store.prepare("app", tmp_path / "bundle", engine="kernel")
    assert store.upgrade().in_use == 1
    time.sleep(3)  # The daemon has now seen the bundle.
    monkeypatch.setattr(collect, "tidy_and_pack", lambda store: None)
    store.release(tmp_path / "bundle")
    eventually(lambda: plain_objects(cli.root) == set())
