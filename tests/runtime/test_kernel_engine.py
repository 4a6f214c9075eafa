"""What lies under a kernel rootfs: packs, plain objects and SquashFS, with and without data-only layers."""

import os
import random
from pathlib import Path

import pytest

import ocistore
from ocistore.linux import mounts
from ocistore.runtime import kernel_engine
from tests.kit.commands import run
from tests.kit.firmware import DELETED, every_kind, squash, write_tree
from tests.kit.harm import flip_bit
from tests.kit.objects import object_path, packs, replace_object
from tests.kit.snapshot import outline, snapshot
from tests.kit.tars import device, directory, file, symlink, tar

pytestmark = pytest.mark.privileged("runc", "busybox", "mksquashfs", "losetup")


@pytest.fixture(params=["data-only layers", "masked layers"])
def either_overlay(request, monkeypatch):
    if request.param == "masked layers":
        monkeypatch.setattr(kernel_engine, "has_data_only_layers", lambda: False)


@pytest.fixture
def rootfs(store, tmp_path, cleanup):
    def make(item, engine="kernel", **options):
        bundle = tmp_path / f"bundle-{os.urandom(4).hex()}"
        assert store.prepare(item, bundle, engine="auto" if engine == "fuse" else engine, **options).engine == engine
        cleanup.callback(store.release, bundle)
        return bundle / "rootfs"

    return make


def noise(seed, size=300_000):
    return random.Random(seed).randbytes(size)


def loop_devices(path):
    return run("losetup", "--noheadings", "--output", "NAME", "--associated", path).split()


def facts(root):
    """An overlay neither counts its root's links, nor shows a character device 0:0."""
    found = snapshot(root)
    return {path: fact for path, fact in found.items() if fact.content != (0, 0) or fact.mode[0] != "c"} | {
        ".": found["."]._replace(links=0)
    }


def test_bundles_share_one_mount_of_a_pack_which_ends_with_the_last(cli, store, service, tmp_path):
    service(version="1")
    service(tar(file("more", "more")), version="2")
    store.prepare("app:1", tmp_path / "one")
    cli("prepare", "app:2", tmp_path / "two")
    base, more = packs(store.root)
    run("unshare", "--mount", *cli.command("run", "app:2", "--engine", "kernel", "--", "true"))
    (device,) = loop_devices(base)
    assert len({entry.device for entry in mounts.mount_table() if entry.source == device}) == 1
    assert run("losetup", "--noheadings", "--output", "LOG-SEC", device).split() == ["4096"]
    store.release(tmp_path / "two")
    assert loop_devices(base) == [device] and loop_devices(more) == []
    store.release(tmp_path / "one")
    assert loop_devices(base) == []


def test_punching_and_compacting_disturb_no_container(either_overlay, store, image, rootfs, tmp_path):
    files = {"large": noise("large")}
    store.import_image(image(tar(file("own", noise("own")), file("large", files["large"]))), "app:0")
    for version in range(1, 20):
        files[str(version)] = noise(version, 1000)
        store.import_image(image(tar(*map(file, files, files.values()))), f"app:{version}")
    store.prepare("app:19", bundle := tmp_path / "bundle", engine="kernel")
    assert store.remove("app:0").freed > 290_000
    store.gc()
    later = rootfs("app:19")
    assert len(os.listdir(later / "../.ocistore/data")) <= 16 < len(packs(store.root))
    assert {name: (bundle / "rootfs" / name).read_bytes() for name in files} == files
    store.release(bundle)
    assert len(packs(store.root)) <= 16 and {name: (later / name).read_bytes() for name in files} == files


@pytest.mark.parametrize("compression", ["lz4", "none"])
def test_an_object_that_was_punched_out_and_stored_again_is_read_from_its_new_place(
    compression, either_overlay, cli, store, image, rootfs
):
    both = image(tar(file("kept", noise("kept")), file("back", noise("back"))))
    store.import_image(both, "app:1")
    store.import_image(image(tar(file("kept", noise("kept")))), "app:2")
    store.remove("app:1")
    cli.configure(compression=compression)("import", both, "app:1")
    root = rootfs("app:1")
    assert (root / "back").read_bytes() == noise("back") and (root / "kept").read_bytes() == noise("kept")


def test_a_mended_object_is_read_although_its_old_pack_is_still_mounted(store, image, rootfs):
    source = image(tar(file("a", "right"), file("b", "other")))
    store.import_image(source, "app:1")
    replace_object(store.root, b"right", b"wrong")
    assert (rootfs("app") / "a").read_text() == "wrong"
    store.import_image(source, "app:1")
    assert outline(rootfs("app")) == {"a": "right", "b": "other"}


def test_a_mended_objects_old_copy_stays_only_for_containers_that_are_older_than_the_new(
    store, image, tmp_path, rootfs
):
    large = random.Random(0).randbytes(1 << 20)
    source = image(tar(file("large", large), file("small", "keeps the old pack mounted")))
    store.import_image(source, "app:1")
    (old_pack,) = packs(store.root)
    store.prepare("app", older := tmp_path / "older", engine="kernel")
    try:
        replace_object(store.root, large, None)
        store.import_image(source, "app:1")
        newer = rootfs("app")
        store.gc()
        assert (older / "rootfs/large").read_bytes() == large
    finally:
        store.release(older)
    store.gc()
    assert old_pack.stat().st_blocks * 512 < len(large) / 4 and (newer / "large").read_bytes() == large


def test_a_pack_whose_own_tables_are_damaged_is_not_mounted_and_gc_mends_it(store, image, rootfs):
    store.import_image(image(tar(file("a", "a"))), "app:1")
    (pack,) = packs(store.root)
    flip_bit(pack, 8 * pack.read_bytes().index(object_path("", b"a").name.encode()[20:30]))
    assert store.verify() == [] and outline(rootfs("app", "fuse")) == {"a": "a"}
    store.gc()
    assert outline(rootfs("app")) == {"a": "a"} and not pack.exists()


def test_the_directories_of_objects_neither_show_nor_merge_with_the_images_own(
    either_overlay, cli, store, image, rootfs
):
    shards = [object_path("", b"%d" % number).parent.name for number in range(6)]
    members = [file(f"d/{number}", str(number)) for number in range(6)]
    members += [
        file(f"{shards[0]}/own", "own"),
        file(shards[1], "file"),
        symlink(shards[2], "d"),
        device(shards[3], 0, 0),
    ]
    members += [directory(shards[4])]
    store.import_image(image(tar(*members[:3])), "packed:1")
    cli.configure(compression="none")("import", image(tar(*members)), "app:1")
    expected = {"d": "/", **{f"d/{number}": str(number) for number in range(6)}}
    expected |= {shards[0]: "/", f"{shards[0]}/own": "own", shards[1]: "file", shards[2]: "-> d", shards[4]: "/"}
    root = rootfs("app")
    assert outline(root) == expected and not (root / shards[5]).exists()

    (root / shards[5]).mkdir()
    (root / shards[1]).unlink()
    (root / shards[1]).mkdir()
    (root / shards[0]).rename(root / "moved")
    (root / "moved/own").chmod(0o600)
    (root / "moved/own").rename(root / shards[5] / "own")
    assert os.listdir(root / shards[1]) == os.listdir(root / "moved") == []
    assert outline(root / shards[5]) == {"own": "own"}

    volumes = [f"{root}:/{shards[5]}", f"{root}:/{shards[0]}/below"]
    fixed = outline(rootfs("app", read_only=True, volumes=volumes))
    assert fixed.items() >= expected.items() and fixed[shards[5]] == fixed[f"{shards[0]}/below"] == "/"
    assert not [path for path in fixed if len(Path(path).name) == 62]


def test_components_increments_and_deltas_give_the_mounts_tree(either_overlay, store, mount, rootfs, tmp_path):
    tree = every_kind(tmp_path / "tree")
    store.import_image(squash(tree), "os:1")
    changes = {"blocks-and-a-tail": "its second name keeps the old file", "large": DELETED, "a/deep/new": "new"}
    increment = write_tree(tmp_path / "increment", changes)
    os.setxattr(increment / "a/deep", "trusted.overlay.opaque", b"y")
    store.import_image(squash(increment, "-comp", "zstd"), "os:2", base="os:1")
    with ocistore.Store(tmp_path / "builder") as builder:
        builder.import_image(tmp_path / "tree.squashfs", "os:1")
        (tree / "random").rename(tree / "a/moved")
        builder.import_image(squash(write_tree(tree, {"small": "changed"})), "os:3")
        store.import_image(builder.delta("os:1", "os:3", tmp_path / "delta").destination)
    store.import_image(squash(write_tree(tmp_path / "last", {"a/last": "last"})), "os:4", base="os:3")
    for version in "1234":
        assert facts(rootfs(f"os:{version}")) == facts(mount / "items/os" / version / "rootfs")


def test_an_increment_over_a_service_runs(either_overlay, store, service, tmp_path):
    service()
    store.import_image(squash(write_tree(tmp_path / "increment", {"etc/motd": "new"})), "app:2", base="app:1")
    assert store.run("app:2", ["grep", "-qx", "new", "/etc/motd"], engine="kernel") == 0


@pytest.mark.parametrize("obstacle", ["lzma", "xz filters", "unpadded", "steering", "covered", "named as an object"])
def test_a_squashfs_that_the_kernel_cannot_serve_rightly_comes_through_fuse(obstacle, store, image, rootfs, tmp_path):
    files, base = {"a": "a", "program": Path("/bin/ls").read_bytes()}, None
    if obstacle == "named as an object":
        files[str(object_path("", b"secret").relative_to("objects"))] = "public"
        store.import_image(image(tar(file("base", "base"), file("secret", "secret"))), base := "os:0")
    tree = write_tree(tmp_path / "tree", files)
    if obstacle == "steering":
        os.setxattr(tree / "a", "trusted.overlay.metacopy", b"")
    options = {"lzma": "-comp lzma", "xz filters": "-comp xz -Xbcj x86", "unpadded": "-nopad"}.get(obstacle, "").split()
    store.import_image(squash(tree, *options), "os:1", base=base)
    if obstacle == "covered":  # A delta moves a file, and then an increment takes its old name.
        with ocistore.Store(tmp_path / "builder") as builder:
            builder.import_image(tmp_path / "tree.squashfs", "os:1")
            (tree / "a").rename(tree / "b")
            builder.import_image(squash(tree), "os:2")
            store.import_image(builder.delta("os:1", "os:2", tmp_path / "delta").destination)
        store.import_image(squash(write_tree(tmp_path / "increment", {"a": "A"})), "os:1", base="os:2")
        files |= {"a": "A", "b": "a"}
    root = rootfs("os:1", "fuse")
    assert all((root / name).read_bytes() == os.fsencode(content) for name, content in files.items())
    assert not [entry for entry in mounts.mount_table() if entry.point.startswith(f"{root.parent}/.ocistore/data")]


def test_a_read_only_rootfs_can_lie_under_another_overlay(either_overlay, store, image, rootfs, tmp_path, cleanup):
    store.import_image(image(tar(file("a", "a"))), "app:1")
    for name in ("empty", "top"):
        (tmp_path / name).mkdir()
    options = f"lowerdir={rootfs('app', read_only=True)}:{tmp_path}/empty"
    mounts.mount("overlay", "overlay", str(tmp_path / "top"), 0, options)
    cleanup.callback(mounts.unmount, str(tmp_path / "top"))
    assert (tmp_path / "top/a").read_text() == "a" and (tmp_path / "top/proc").is_dir()
