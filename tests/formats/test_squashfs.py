"""Our SquashFS reader, beside the kernel's."""

import hashlib
import json
import os
import sys

import pytest

from ocistore import FormatError
from tests.kit.commands import run
from tests.kit.firmware import every_kind, prose, squash, write_tree
from tests.kit.snapshot import snapshot, stored_files

OPTIONS = [
    "-comp gzip",
    "-comp gzip -b 4096 -no-fragments -Xcompression-level 1 -Xwindow-size 9",
    "-comp xz -b 1M -always-use-fragments",
    "-comp xz -Xbcj x86,arm,armthumb -Xdict-size 50%",
    "-comp lzma -b 16K",
    "-comp zstd -b 64K -no-exports -no-duplicates",
    "-comp lz4 -Xhc -b 256K",
    "-comp lzo -b 8K -no-sparse",
    "-noI -noD -noF -noX -nopad -b 512K",
    "-no-xattrs -all-root -b 32K",
]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return every_kind(tmp_path_factory.mktemp("squashfs") / "tree")


def kernel_view(image, kernel_mount, tmp_path):
    """A kernel may lack a compressor, and none has lzma. Then it gets the same tree, repacked by squashfs-tools."""
    try:
        return kernel_mount("-t", "squashfs", "-o", "loop,ro", image)
    except AssertionError:
        unpacked = tmp_path / f"{image.name}.unpacked"
        run("unsquashfs", "-quiet", "-no-progress", "-dest", unpacked, image)
        return kernel_mount("-t", "squashfs", "-o", "loop,ro", squash(unpacked))


@pytest.mark.privileged("mksquashfs")
@pytest.mark.parametrize("options", OPTIONS)
def test_the_tree_equals_the_kernels(options, tree, store, mount, kernel_mount, tmp_path):
    image = squash(tree, *options.split(), name=f"{tmp_path.name}.squashfs")
    assert store.import_image(image, "os:1").type == "component"
    assert snapshot(mount / "items/os/1/rootfs") == snapshot(kernel_view(image, kernel_mount, tmp_path))
    assert (mount / "items/os/1/payload").read_bytes() == image.read_bytes()


@pytest.mark.privileged("mksquashfs")
def test_other_projects_images_equal_the_kernels(testdata, store, mount, kernel_mount, tmp_path):
    images = sorted((testdata / "squashfs").iterdir())
    for number, image in enumerate(images):
        store.import_image(image, f"os:{number}")
        rootfs = mount / f"items/os/{number}/rootfs"
        assert snapshot(rootfs) == snapshot(kernel_view(image, kernel_mount, tmp_path))
        assert hashlib.md5((rootfs / "foo/jet/ufo").read_bytes()).hexdigest() == "2709a3348eb2c52302a7606ecf5860bc"
    assert len(images) == 7


@pytest.fixture
def small_tree(tmp_path):
    root = write_tree(tmp_path / "small", {"a/b": "text", "a/c": None, "blocks": prose(0, 4500), "hole": bytes(9000)})
    os.symlink("a/b", root / "link")
    os.link(root / "a/b", root / "second")
    os.setxattr(root / "a", "user.key", b"value")
    return root


@pytest.mark.needs("mksquashfs")
def test_a_cut_or_damaged_image_is_refused_and_leaves_nothing(small_tree, store, tmp_path):
    whole = squash(small_tree, "-b", "4096").read_bytes()
    for data, message in [
        (whole[:50], "cut short"),
        (whole[:900], "cut short"),
        (whole[:120] + bytes(9) + whole[129:], "damaged"),
    ]:
        (tmp_path / "bad").write_bytes(data)
        with pytest.raises(FormatError, match=message):
            store.import_image(tmp_path / "bad")
    assert store.items() == [] and stored_files(store.root) == set()


@pytest.mark.needs("mksquashfs")
@pytest.mark.parametrize(
    "options", ["-noI -noX", *(f"-comp {name}" for name in ("gzip", "xz", "lzma", "zstd", "lz4", "lzo"))]
)
def test_mutations_give_only_our_own_errors(options, small_tree):
    image = squash(small_tree, "-b", "4096", *options.split())
    count = 4000 if "-noI" in options else 500
    outcomes = json.loads(run(sys.executable, "-m", "tests.kit.mutations", "squashfs", image, count))
    assert outcomes["refused"] > count / 10 and sum(outcomes.values()) == count
