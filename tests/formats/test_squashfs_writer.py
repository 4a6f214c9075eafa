"""Our SquashFS writer. The kernel and unsquashfs must read back the exact tree."""

import os
import random
import stat
import tarfile

import pytest

from ocistore import LimitError
from tests.kit.cases import CAP_NET_RAW
from tests.kit.commands import run
from tests.kit.firmware import prose
from tests.kit.snapshot import snapshot
from tests.kit.tars import device, directory, fifo, file, hard_link, symlink, tar

pytestmark = pytest.mark.privileged("unsquashfs")
BLOCK = 128 << 10
TRUSTED = {"trusted.mark": b"\0\xff"}

TREES = {
    "nothing": [],
    "the root's attributes": [directory(".", 0o1750, uid=70000, gid=3, mtime=12345, xattrs={"user.root": b"r"})],
    "symlinks": [
        *(symlink(f"absolute-{length}", "/" + "x" * (length - 1)) for length in (1, 100, 101, 300, 4095)),
        symlink("up", "../" * 50, xattrs=TRUSTED, uid=9),
        hard_link("second", "up"),
    ],
    "devices": [
        device("null", 1, 3),
        device("zero-device", 0, 0),
        device("wide", 4095, 1048575, tarfile.BLKTYPE),
        fifo("pipe"),
        hard_link("same-pipe", "pipe"),
        hard_link("same-null", "null"),
    ],
    "xattrs": [
        file("ping", "p", 0o4755, xattrs={"security.capability": CAP_NET_RAW, "user.a.b": b""}),
        directory("d", xattrs={"user.long": b"v" * 3000, **TRUSTED}),
        *(file(f"own/{n}", xattrs={"user.n": b"%d" % n * 9}) for n in range(700)),
    ],
    "sizes": [
        *(file(f"prose-{size}", prose(size, size)) for size in (0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 20 * BLOCK + 5)),
        *(file(f"noise-{size}", random.Random(size).randbytes(size)) for size in (BLOCK - 1, 3 * BLOCK + 7)),
        *(file(f"zeros-{size}", bytes(size)) for size in (5, BLOCK, BLOCK + 5)),
        file("holes", bytes(2 * BLOCK) + b"middle" + bytes(3 * BLOCK)),
        hard_link("a/linked", "holes"),
    ],
    "directories": [
        *(file(f"large/{'n' * (n % 200)}{n}", str(n % 7), uid=n) for n in range(3000)),
        *(hard_link(f"large/{'n' * (n % 200)}{n}-link", "large/0") for n in range(300)),
        *(hard_link(f"one-inode/{n}", "large/0") for n in range(600)),
        file("deep/" * 300 + "n" * 255),
        file("not-utf8-\udc80"),
    ],
}


@pytest.fixture
def export(store, image, tmp_path):
    def write(*members):
        store.import_image(image(tar(*members)), "tree:1")
        return store.export("tree", f"squashfs:{tmp_path}/image").destination

    return write


@pytest.mark.parametrize("name", TREES)
def test_the_kernel_unsquashfs_and_we_read_back_the_exact_tree(name, export, store, mount, kernel_mount, tmp_path):
    written = export(*TREES[name])
    expected = snapshot(mount / "items/tree/1/rootfs")
    assert snapshot(kernel_mount("-t", "squashfs", "-o", "loop,ro", written)) == expected
    unpacked = kernel_mount("-t", "tmpfs", "tmpfs") / "unpacked"
    run("unsquashfs", "-quiet", "-no-progress", "-strict-errors", "-dest", unpacked, written)
    assert snapshot(unpacked) == expected
    store.import_image(written, "again:1")
    assert snapshot(mount / "items/again/1/rootfs") == expected


def test_links_reach_across_more_inodes_than_a_listing_can_count(export, kernel_mount):
    many = (file(f"m/{n}") for n in range(33_000))
    written = export(*many, file("z/z/last", "last"), hard_link("z/z/first", "m/0"), hard_link("a", "z/z/last"))
    root = kernel_mount("-t", "squashfs", "-o", "loop,ro", written)
    with os.scandir(root / "z/z") as entries:
        assert {entry.name: entry.inode() for entry in entries} == {
            "first": (root / "m/0").stat().st_ino,
            "last": (root / "a").stat().st_ino,
        }
    assert all(stat.S_ISREG((root / f"m/{n}").stat().st_mode) for n in range(0, 33_000, 7))


def test_equal_files_are_written_once_and_times_are_clamped(export, kernel_mount):
    noise = random.Random(0).randbytes(3 * BLOCK)
    written = export(file("a", noise, mtime=-5), file("b", noise, mtime=2**33), file("c", noise, mtime=7.9))
    root = kernel_mount("-t", "squashfs", "-o", "loop,ro", written)
    assert [(root / name).stat().st_mtime for name in "abc"] == [0, 2**32 - 1, 7]
    assert (root / "b").read_bytes() == noise and os.path.getsize(written) == 3 * BLOCK + 4096


def test_more_owners_than_squashfs_can_list_are_refused(export, tmp_path):
    with pytest.raises(LimitError, match="users and groups"):
        export(*(file(str(n), uid=2 * n, gid=2 * n + 1) for n in range(32_768)))
    assert not (tmp_path / "image").exists()
