import errno
import os
import signal
import subprocess
import sys
import time

import pytest

from ocistore import StateError
from tests.kit.commands import eventually, next_line, overwrite, run
from tests.kit.images import digest
from tests.kit.objects import has_object, replace_object
from tests.kit.snapshot import outline, stored_files
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged


def foreground(cli, point, cleanup, *flags):
    daemon = cleanup.enter_context(
        cli.start("mount", "--foreground", point, *flags, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    )
    cleanup.callback(daemon.terminate)
    assert next_line(daemon.stdout).startswith(b"Mounted")
    return daemon


def test_imports_and_removals_show_while_it_is_mounted(store, image, mount):
    assert os.listdir(mount / "items") == [] and not (mount / "items/a").exists()
    store.import_image(image(tar(file("d/f", "x"))), "a:1")
    eventually((mount / "items/a/1").exists, 1)
    assert outline(mount / "items/a/1/rootfs") == outline(mount / "items/a/1/layers/0") == {"d": "/", "d/f": "x"}
    eventually(lambda: not store.items()[0].holds)
    assert store.remove("a").freed > 0
    eventually(lambda: not (mount / "items/a/1/rootfs/d/f").exists(), 1)
    assert os.listdir(mount / "items") == os.listdir(mount / "layers/sha256") == []
    assert stored_files(store.root) == set()


def test_a_tree_in_use_stays_the_same_when_its_name_moves_on(store, image, mount, overlay):
    store.import_image(image(tar(file("d/f", "old"), file("unread", "also old"))), "a:1")
    in_use = overlay(mount / "items/a/1/rootfs")
    assert (in_use / "d/f").read_text() == "old"
    store.import_image(image(tar(file("d/f", "new"))), "a:1")
    eventually(lambda: (mount / "items/a/1/rootfs/d/f").read_text() == "new", 1)
    store.import_image(image(), "other:1")
    store.remove("other")
    assert outline(in_use) == {"d": "/", "d/f": "old", "unread": "also old"}
    run("umount", in_use)
    eventually(lambda: not has_object(store.root, b"old"), 30)
    assert store.verify() == []


@pytest.mark.parametrize("path", ["rootfs/f", "layers/0/f", "manifest.json"])
def test_an_open_file_holds_its_item(store, image, mount, path):
    store.import_image(image(tar(file("f", "x"))), "a:1")
    with open(mount / "items/a/1" / path):
        assert store.items()[0].holds == ("open",)
        with pytest.raises(StateError, match="open"):
            store.remove("a")
    eventually(lambda: not store.items()[0].holds)
    store.remove("a")


def test_a_damaged_item_gives_eio_for_itself_alone(cli, store, image, mount):
    layers = {"index": tar(file("f", "one")), "object": tar(file("f", "two")), "sound": tar(file("f", "three"))}
    sources = {name: image(layer) for name, layer in layers.items()}
    for name, source in sources.items():
        store.import_image(source, f"{name}:1")
    overwrite(cli.root / "layers/sha256" / digest(layers["index"])[7:], b"junk")
    replace_object(cli.root, b"two", b"t")
    for name in ("index", "object"):
        assert "rootfs" in os.listdir(mount / "items" / name / "1")
        with pytest.raises(OSError) as failure:
            (mount / "items" / name / "1/rootfs/f").read_text()
        assert failure.value.errno == errno.EIO
        store.import_image(sources[name], f"{name}:1")
    assert [(mount / "items" / name / "1/rootfs/f").read_text() for name in layers] == ["one", "two", "three"]


def test_a_repair_also_replaces_what_the_kernel_has_cached(cli, store, image, mount):
    source = image(tar(file("f", "right")))
    store.import_image(source, "a:1")
    replace_object(cli.root, b"right", b"wrong")
    assert (mount / "items/a/1/rootfs/f").read_text() == "wrong"
    store.import_image(source, "a:1")
    eventually(lambda: (mount / "items/a/1/rootfs/f").read_text() == "right")


def test_sigterm_unmounts_cleanly(cli, tmp_path, cleanup):
    daemon = foreground(cli, tmp_path / "mount", cleanup)
    assert os.path.ismount(tmp_path / "mount")
    daemon.send_signal(signal.SIGTERM)
    assert daemon.wait(20) == 0 and os.listdir(tmp_path / "mount") == []


@pytest.mark.parametrize("commands", [["umount"], ["mount", "umount"]])
def test_a_killed_daemons_mount_is_cleared(cli, tmp_path, cleanup, commands):
    daemon = foreground(cli, tmp_path / "mount", cleanup)
    daemon.kill()
    daemon.wait()
    for command in commands:
        cli(command, tmp_path / "mount")
    assert os.listdir(tmp_path / "mount") == []


def test_mounting_twice_is_harmless_and_mistakes_are_named(cli, mount, tmp_path):
    assert b"already mounted" in cli.attempt("mount", mount).stderr
    assert "another store" in type(cli)(tmp_path / "other").fails(6, "mount", mount)
    assert "inside" in cli.fails(2, "mount", cli.root / "objects")
    assert "no store is mounted" in cli.fails(3, "umount", tmp_path)
    busy = os.open(mount, os.O_RDONLY)
    assert "in use" in cli.fails(6, "umount", mount)
    os.close(busy)


def test_odd_characters_in_paths_stay_text(cli, tmp_path):
    odd = type(cli)(tmp_path / "st,ore é\\,suid")
    odd("mount", tmp_path / "m,o unt")
    assert os.statvfs(tmp_path / "m,o unt").f_flag & os.ST_NOSUID
    odd("umount", tmp_path / "m,o unt")


def test_a_second_mount_does_not_pretend_to_take_other_options(cli, mount, tmp_path, cleanup):
    assert "other options" in cli.fails(6, "mount", mount, "--verify-reads")
    cleanup.callback(cli, "umount", tmp_path / "verified")
    for _ in range(2):
        assert cli("mount", tmp_path / "verified", "--verify-reads").startswith("Mounted")


def test_a_store_that_serves_shows_its_own_imports(cli, image, tmp_path):
    script = """if True:
        import os, sys, threading, ocistore
        root, point, source = sys.argv[1:]
        def work():
            try:
                before = os.listdir(f"{point}/items")
                store.import_image(source, "a:1")
                print(before, os.listdir(f"{point}/items"))
            finally:
                os.kill(os.getpid(), 15)
        with ocistore.Store(root) as store:
            store.serve(point, ready=lambda _: threading.Thread(target=work).start())
    """
    assert run(sys.executable, "-c", script, cli.root, tmp_path / "mount", image()) == "[] ['a']\n"


@pytest.mark.parametrize("place", ["layer", "blob"])
def test_an_open_file_that_items_share_keeps_its_data_and_holds_no_name(place, cli, store, image, mount):
    shared = tar(file("f", "shared"), file("later", "also shared"))
    for name in "ab":
        source = image(shared, tar(file("own", name * 9)))
        store.import_image(source, f"{name}:1", keep_blobs=True)
    path = mount / ("items/a/1/layers/0/f" if place == "layer" else f"blobs/sha256/{source.layers[0]['digest'][7:]}")
    with path.open("rb") as opened:
        assert [item.holds for item in store.items()] == [(), ()]
        store.remove("b")
        assert not has_object(cli.root, b"b" * 9)
        store.remove("a")
        store.gc()
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert opened.read() == (b"shared" if place == "layer" else source.file(source.layers[0]).read_bytes())
    eventually(lambda: stored_files(cli.root) == set(), 30)


def test_a_name_that_is_missed_in_a_replaced_tree_does_not_keep_its_data(store, image, mount):
    store.import_image(image(tar(file("bulk", os.urandom(2_000_000)))), "app:1")
    directory = os.open(mount / "items/app/1/rootfs", os.O_PATH)
    try:
        store.import_image(image(tar(file("other"))), "app:1")
        time.sleep(6)  # The kernel is told twice to drop the tree, and cannot.
        assert not os.access("missing", os.F_OK, dir_fd=directory) and store.usage().used > 2_000_000
    finally:
        os.close(directory)
    eventually(lambda: store.usage().used < 1_000_000, 30)
