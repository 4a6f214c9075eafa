"""What the mount shows, through the real kernel."""

import errno
import mmap
import os
import subprocess

import pytest

from tests.kit.cases import CAP_NET_RAW, CASES
from tests.kit.commands import run
from tests.kit.images import HOST, digest
from tests.kit.snapshot import outline, snapshot, without_directory_times
from tests.kit.tars import directory, file, hard_link, tar

pytestmark = pytest.mark.privileged


@pytest.mark.privileged("umoci")
@pytest.mark.parametrize("name", CASES)
def test_each_layer_case_gives_the_right_tree(store, image, mount, overlay, tmp_path, name):
    case = CASES[name]
    source = image(*case.tars)
    store.import_image(source, "case:1")
    item = mount / "items/case/1"
    assert outline(item / "rootfs") == case.outline
    assert outline(overlay(item / "rootfs")) == case.outline
    if case.umoci:
        run("umoci", "raw", "unpack", "--image", f"{source}:1", tmp_path / "umoci", umask=0o022)
        assert without_directory_times(snapshot(item / "rootfs")) == without_directory_times(
            snapshot(tmp_path / "umoci")
        )
    if case.lowerdirs:
        assert outline(overlay(*(item / f"layers/{n}" for n in range(len(case.layers))))) == case.outline


def test_unusual_attributes_are_served_exactly(store, image, mount):
    store.import_image(image(*CASES["attributes"].tars), "a:1")
    facts = snapshot(mount / "items/a/1/rootfs")
    assert (facts["setuid"].mode, facts["setuid"].owner) == ("-rwsr-xr-x", (1516583083, 1516583084))
    times = [facts[name].mtime for name in ("early", "earlier", "precise", "shared")]
    assert times == [-86400 * 10**9, -1_250_000_000, 1_700_000_000_123_456_789, 1_700_000_000 * 10**9]
    assert facts["ping"].xattrs == {"security.capability": CAP_NET_RAW, "user.binary": b"\0\xff\n"}
    assert (facts["precise"].xattrs, facts["disk"].content) == ({}, (259, 70000))


def test_the_layout_has_each_document_as_it_came(store, layout, mount):
    layer = tar(file("a"))
    host = layout.for_platform(f"linux/{HOST}", layer, item_config=b'{ "HOSTNAME": "h" }')
    index = layout.index(layout.for_platform("linux/arm/v6"), host)
    store.import_image(layout.tag(index), "example.com/a,b:1", all_platforms=True, keep_blobs=True)
    item, manifest = mount / "items/example.com%2Fa%2Cb/1", layout.read(host)
    documents = {
        "image-index.json": index,
        "manifest.json": host,
        "image-config.json": manifest["config"],
        "item-config.json": manifest["aosItemConfig"],
    }
    assert set(os.listdir(item)) == {*documents, "layers", "rootfs", "platforms"}
    for folder in (item, item / f"platforms/linux-{HOST}"):
        for name, descriptor in documents.items():
            assert (folder / name).read_bytes() == layout.file(descriptor).read_bytes()
        assert (folder / "layers/0").resolve() == mount / "layers/sha256" / digest(layer)[7:]
    assert outline(item / "platforms/linux-arm-v6/rootfs") == {"platform": "linux/arm/v6"}
    blobs = {path.name: path for path in (mount / "blobs/sha256").iterdir()}
    assert {name: path.read_bytes() for name, path in blobs.items()} == {
        path.name: path.read_bytes() for path in (layout.path / "blobs/sha256").iterdir()
    }
    assert blobs[manifest["layers"][0]["digest"][7:]].stat().st_mode & 0o777 == 0o400


def test_the_first_layer_is_on_top_in_aos_order(store, image, mount):
    store.import_image(image(tar(file("a", "first")), tar(file("a", "second"))), "a:1", layer_order="aos")
    assert (mount / "items/a/1/rootfs/a").read_text() == (mount / "items/a/1/layers/0/a").read_text() == "first"


def test_inode_numbers_are_shared_only_by_hard_links(store, image, mount):
    for version in "12":
        store.import_image(image(tar(file("d/a", "x"), hard_link("b", "d/a"), file("c", "x"))), f"a:{version}")
    first, second = (os.stat(mount / "items/a/1/rootfs" / name) for name in ("d/a", "b"))
    assert (first.st_ino, first.st_nlink, second.st_nlink) == (second.st_ino, 2, 2)
    shared = {path for path, facts in snapshot(mount).items() if facts.first_name != path}
    assert shared and all(path.endswith("/d/a") for path in shared)
    for folder, _, _ in os.walk(mount):
        assert all(entry.inode() == os.lstat(entry).st_ino for entry in os.scandir(folder))


def test_a_large_directory_lists_every_name_once(store, image, mount):
    names = [f"{number:05}-{'n' * (number % 90)}" for number in range(3000)]
    store.import_image(image(tar(*(file(f"d/{name}") for name in names))), "a:1")
    assert sorted(run("ls", "-f", mount / "items/a/1/rootfs/d").split()) == [".", "..", *names]


def test_nothing_can_be_written(store, image, mount):
    store.import_image(image(tar(directory("d"), file("f", "x"))), "a:1")
    root = mount / "items/a/1/rootfs"
    for attempt in (
        (root / "new").touch,
        (root / "f").unlink,
        (mount / "new").mkdir,
        lambda: (root / "f").open("a"),
        lambda: (root / "f").chmod(0o600),
        lambda: os.setxattr(root / "f", "user.a", b"b"),
    ):
        with pytest.raises(OSError) as failure:
            attempt()
        assert failure.value.errno == errno.EROFS


def test_files_can_be_mapped_and_statfs_shows_the_stores_disk(store, image, mount):
    content = bytes(range(256)) * 20_000
    store.import_image(image(tar(file("f", content))), "a:1")
    with open(mount / "items/a/1/rootfs/f", "rb") as opened:
        assert mmap.mmap(opened.fileno(), 0, mmap.MAP_SHARED, mmap.PROT_READ)[:] == content
    found = os.statvfs(mount)
    assert (found.f_blocks, found.f_namemax) == (os.statvfs(store.root).f_blocks, 255)
    assert found.f_flag & 7 == os.ST_RDONLY | os.ST_NOSUID | os.ST_NODEV


def test_only_the_named_group_may_enter_and_modes_hold_inside(store, image, tmp_path, cleanup):
    store.import_image(image(tar(file("public", "p"), file("secret", "s", 0o600))), "a:1")
    point = store.mount(tmp_path / "mount", group=4321)
    cleanup.callback(store.unmount, point)

    def may_read(name, group):
        command = ["cat", f"items/a/1/rootfs/{name}"]
        return not subprocess.run(
            command, cwd=point, user=1234, group=group, extra_groups=[], capture_output=True
        ).returncode

    assert [may_read("public", 4321), may_read("secret", 4321), may_read("public", 1234)] == [True, False, False]
