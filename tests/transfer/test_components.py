"""Firmware: whole images, increments and their bases, and exporting a merged tree."""

import bz2
import gzip
import lzma
import os
from pathlib import Path

import pytest
import zstandard

from ocistore import FormatError, NotFoundError, StateError, UsageError
from tests.kit.cases import CASES
from tests.kit.commands import overwrite, run
from tests.kit.firmware import DELETED, FULL, INCREMENT, RAW, component, every_kind, squash, write_tree
from tests.kit.images import Layout, digest
from tests.kit.snapshot import outline, snapshot, stored_files
from tests.kit.tars import device, directory, file, hard_link, symlink, tar

pytestmark = pytest.mark.needs("mksquashfs")


@pytest.fixture
def firmware(tmp_path):
    def make(name, files):
        return squash(write_tree(tmp_path / name, files))

    return make


@pytest.fixture
def increment(firmware, tmp_path):
    def make(name, files, **extra):
        return component(Layout(tmp_path / f"{name}.oci"), INCREMENT, firmware(name, files).read_bytes(), **extra)

    return make


def paths(store, item, tmp_path):
    store.export(item, f"tar:{tmp_path}/listed.tar")
    return run("tar", "-tf", tmp_path / "listed.tar").split()[1:]


def comparable(facts):
    """An overlay does not count a merged directory's links."""
    return {path: fact._replace(links=0) if fact.mode[0] == "d" else fact for path, fact in facts.items()}


@pytest.mark.privileged
def test_a_raw_image_is_shown_inflated_and_never_taken_for_a_tar(store, layout, mount):
    looks_like_a_tar = tar(file("inside", "x"))
    store.import_image(component(layout, RAW, gzip.compress(looks_like_a_tar)), "boot:1")
    item = mount / "items/boot/1"
    assert (item / "payload").read_bytes() == looks_like_a_tar and not (item / "rootfs").exists()
    assert (item / "payload").stat().st_mode & 0o777 == 0o400 and store.verify() == []
    with pytest.raises(UsageError, match="raw partition image"):
        store.diff("boot:1", "boot:1")


@pytest.mark.privileged
def test_increments_equal_the_kernels_overlay(store, firmware, mount, kernel_mount, tmp_path):
    images = [
        firmware(
            "base",
            {"etc/kept": "1", "etc/changed": "1", "gone/deep/x": "", "to-dir": "f", "to-file/x": "", "hid/x": ""},
        ),
        firmware(
            "first", {"etc/changed": "2", "gone": DELETED, "to-dir/y": "", "to-file": "f", "never-there": DELETED}
        ),
    ]
    second = write_tree(tmp_path / "second", {"gone/again": "3", "etc/kept": DELETED, "hid/y": "", ".wh.etc": ""})
    os.setxattr(second / "hid", "trusted.overlay.opaque", b"y")
    os.chmod(second / "etc", 0o700)
    images.append(squash(second))
    lowers = []
    for number, image in enumerate(images):
        store.import_image(image, f"os:{number}", base=f"os:{number - 1}" if number else None)
        lowers.insert(0, str(kernel_mount("-t", "squashfs", "-o", "loop,ro", image)))
        if number:
            merged = kernel_mount("-t", "overlay", "-o", f"lowerdir={':'.join(lowers)}", "overlay")
            assert comparable(snapshot(mount / f"items/os/{number}/rootfs")) == comparable(snapshot(merged))
    assert set(outline(mount / "items/os/2/rootfs")) >= {"gone/again", "hid/y", ".wh.etc", "to-dir/y"}


def test_the_base_is_the_chosen_one_else_the_named_one_else_the_highest_lower(
    cli, store, firmware, increment, tmp_path
):
    for version in ("1.9.0", "1.10.0", "3.0.0"):
        store.import_image(firmware(version, {f"from-{version}": ""}), f"os:{version}")
    plain = increment("plain", {"new": ""})
    assert b"over os:1.10.0" in cli.attempt("import", plain, "os:2.0.0").stderr
    assert paths(store, "os:2.0.0", tmp_path) == ["from-1.10.0", "new"]
    store.import_image(plain, "os:2.0.1", base="os:3.0.0")
    assert paths(store, "os:2.0.1", tmp_path) == ["from-3.0.0", "new"]
    digest = store.inspect("os:1.9.0").images[0].content_digest
    named = increment("named", {"new": ""}, annotations={"io.ocistore.base.digest": digest})
    store.import_image(named, "os:2.0.2")
    assert paths(store, "os:2.0.2", tmp_path) == ["from-1.9.0", "new"]

    with pytest.raises(StateError, match=f"wrong base: this needs {digest}"):
        store.import_image(named, "os:2.0.3", base="os:3.0.0")
    with pytest.raises(NotFoundError, match="import a version of os below 1"):
        store.import_image(plain, "os:1.0.0")
    store.remove("os:1.9.0")
    with pytest.raises(NotFoundError, match=f"base is missing: this needs {digest}"):
        store.import_image(named, "os:2.0.3")


def test_removing_a_base_breaks_nothing_and_its_data_goes_with_the_last_user(store, firmware, increment, tmp_path):
    store.import_image(component(Layout(tmp_path / "full"), FULL, firmware("0", {"0": ""}).read_bytes()), "os:0")
    for number in range(1, 6):
        last = increment(str(number), {str(number): ""})
        store.import_image(last, f"os:{number}")
        store.remove(f"os:{number - 1}")
    store.gc()
    store.import_image(last, "os:5")
    assert paths(store, "os:5", tmp_path) == list("012345") and store.verify() == []
    store.remove("os:5")
    assert stored_files(store.root) == set()


OLD = [
    directory("."),
    file("same", "s"),
    file("changed", "1"),
    file("gone/x"),
    file("mode"),
    file("a", "l"),
    hard_link("b", "a"),
]
NEW = [
    directory(".", uid=5, gid=6, mtime=7, xattrs={"user.root": b"r"}),
    symlink("long", "/" + "x" * 150),
    file("same", "s"),
    file("changed", "2"),
    file("mode", mode=0o4755, uid=7),
    symlink("new/link", "x"),
]
NEW += [file("a", "m"), hard_link("b", "a"), file("caps", xattrs={"user.k": b"v"})]


@pytest.mark.privileged
def test_an_aos_increment_gives_the_new_tree_in_the_kernel_and_here(cli, store, image, mount, kernel_mount, tmp_path):
    store.import_image(image(tar(*OLD)), "os:1")
    store.import_image(image(tar(*NEW)), "os:2")
    cli("delta", "os:1", "os:2", tmp_path / "inc.squashfs", "--format", "aos")
    cli("export", "os:1", f"squashfs:{tmp_path}/base.squashfs")
    upper, lower = (
        kernel_mount("-t", "squashfs", "-o", "loop,ro", tmp_path / f"{n}.squashfs") for n in ("inc", "base")
    )
    expected = comparable(snapshot(mount / "items/os/2/rootfs"))
    assert comparable(snapshot(kernel_mount("-t", "overlay", "-o", f"lowerdir={upper}:{lower}", "overlay"))) == expected
    assert outline(upper)["gone"] == "c" and "same" not in outline(upper)
    cli("import", tmp_path / "inc.squashfs", "os:3")
    assert comparable(snapshot(mount / "items/os/3/rootfs")) == expected


@pytest.mark.parametrize("added", [device("null", 1, 3), file("f", xattrs={"system.posix_acl_access": b"x"})])
def test_a_change_that_an_aos_increment_cannot_express_is_refused(added, store, image, tmp_path):
    store.import_image(image(tar(*OLD)), "os:1")
    store.import_image(image(tar(*OLD, added)), "os:2")
    with pytest.raises(FormatError, match=f"cannot express '/{added[0].name}'"):
        store.delta("os:1", "os:2", tmp_path / "out", format="aos")
    assert not (tmp_path / "out").exists()


def test_diff_lists_what_changed(cli, image):
    cli("import", image(tar(*OLD, file("touched"))), "os:1")
    cli("import", image(tar(*NEW, file("touched", mtime=5))), "os:2")
    assert cli("diff", "os:1", "os:2").splitlines() == [
        "M /  (owner, xattrs, time)",
        *("M /a  (content)", "M /b  (content)", "A /caps", "M /changed  (content)", "D /gone", "D /gone/x"),
        *("A /long", "M /mode  (mode, owner)", "A /new", "A /new/link"),
    ]
    assert cli.json("diff", "os:1", "os:2", "--times")[-1] == {
        "path": "/touched",
        "kind": "modified",
        "aspects": ["time"],
    }


@pytest.mark.privileged
def test_an_exported_tar_unpacks_to_the_merged_tree(cli, image, mount, tmp_path):
    cli("import", image(*CASES["attributes"].tars, tar(file(".wh.early"), hard_link("again", "ping"))), "os:1")
    (tmp_path / "out").mkdir()
    flags = "--xattrs", "--xattrs-include=*", "--numeric-owner", "-C", tmp_path / "out"
    run("tar", *flags, "-xpf", "-", input=cli.attempt("export", "os:1", "tar:-").stdout)
    assert snapshot(tmp_path / "out") == snapshot(mount / "items/os/1/rootfs")


@pytest.mark.privileged
def test_an_exported_squashfs_mounts_as_the_merged_tree(cli, firmware, mount, kernel_mount, tmp_path):
    cli("import", squash(every_kind(tmp_path / "tree")), "os:1")
    cli("import", firmware("inc", {"small": "new", "large": DELETED}), "os:2", "--base", "os:1")
    assert b"a socket" in cli.attempt("export", "os:2", f"tar:{tmp_path}/out").stderr
    assert cli.attempt("export", "os:2", f"squashfs:{tmp_path}/out").stderr == b""
    exported = kernel_mount("-t", "squashfs", "-o", "loop,ro", tmp_path / "out")
    assert snapshot(exported) == snapshot(mount / "items/os/2/rootfs")


def rot(store, image):
    whole = image.read_bytes()
    overwrite(Path(store.root, "blobs/sha256", digest(whole)[7:]), whole[:5000] + b"rot" + whole[5003:])


def test_a_damaged_image_passes_into_no_delta_export_or_increment(cli, store, firmware, tmp_path):
    store.import_image(firmware("1", {"a": ""}), "os:1")
    store.import_image(damaged := firmware("2", {"stored-as-it-is": os.urandom(300_000)}), "os:2")
    store.import_image(increment := firmware("3", {"b": ""}), "os:3", base="os:2")
    rot(store, damaged)
    for arguments in (
        ["delta", "os:1", "os:2", "out"],
        ["delta", "os:1", "os:2", "out", "--format=aos"],
        ["export", "os:2", "tar:out"],
    ):
        assert "is damaged" in cli.fails(4, *arguments, cwd=tmp_path)
    assert "import the base again" in cli.fails(4, "import", increment, "os:3")


def test_a_bare_increment_never_turns_into_a_full_image(cli, store, firmware, tmp_path):
    store.import_image(firmware("1", {"base": "", "gone": ""}), "os:1")
    store.import_image(stock := firmware("2", {"new": ""}), "os:2", base="os:1")
    store.delta("os:2", "os:1", tmp_path / "ours", format="aos")
    store.remove("os:1")
    store.import_image(stock, "os:2")
    assert paths(store, "os:2", tmp_path) == ["base", "gone", "new"]
    ours = (tmp_path / "ours").read_bytes()
    assert "cut short" in cli.fails(1, "import", "-", "os:3", input=ours[:-100])
    assert b"if it is an increment" in cli.attempt("import", "-", "os:3", input=ours[:-4096]).stderr


def test_a_bare_raw_image_is_taken_only_if_its_end_can_be_proven(cli):
    command, raw = ("import", "-", "boot:1", "--type=component"), b"raw" * 999
    assert "decompress it" in cli.fails(1, *command, input=zstandard.compress(raw))
    for compress in (lzma.compress, bz2.compress):
        assert "cut short" in cli.fails(1, *command, input=compress(raw)[:-4])
        assert cli.json(*command, input=compress(raw))["digest"] == cli.json(*command, input=raw)["digest"]


def test_an_increment_does_not_drop_an_unchanged_parents_acl(store, image, tmp_path):
    for version in "12":
        store.import_image(
            image(tar(directory("d", xattrs={"system.posix_acl_access": b"x"}), file("d/f", version))), f"os:{version}"
        )
    with pytest.raises(FormatError, match="cannot express '/d'"):
        store.delta("os:1", "os:2", tmp_path / "out", format="aos")
