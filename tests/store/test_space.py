"""Imports on small real partitions."""

import os
import random
import re

import pytest
import zstandard

import ocistore
from ocistore import NoSpaceError
from tests.kit.commands import Cli, Process, eventually, run
from tests.kit.disks import fill, free_bytes
from tests.kit.images import digest
from tests.kit.snapshot import stored_files
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("mkfs.ext4")

MB = 1 << 20


@pytest.fixture
def partition(disk):
    return disk(48, "-N", "600")


@pytest.fixture
def cli(partition, tmp_path):
    made = Cli(partition / "store")
    made.config = tmp_path / "settings.json"
    return made.configure()


def noise(seed, size=2 * MB):
    return file(f"noise-{seed}", random.Random(seed).randbytes(size))


def names(store):
    return [item.name for item in store.items()]


def test_outdated_items_are_evicted_oldest_first_and_only_as_needed(compression, cli, store, image, partition):
    for name in "abcde":
        store.import_image(image(tar(noise(name))), f"{name}:1")
    store.pin("e")
    for name in "ecadb":
        store.retire(name)
    fill(partition, leave=MB)
    result = cli.attempt("import", image(tar(noise("new", 4 * MB))), "new:1")
    assert re.findall(rb"evicted (\w)", result.stderr) == [b"c", b"a"]
    assert names(store) == ["b", "d", "e", "new"] and store.verify() == []


def test_an_import_that_cannot_fit_evicts_nothing_and_states_the_figures(compression, cli, store, image, partition):
    store.import_image(image(tar(noise("shared"))), "kept:1")
    store.import_image(image(tar(noise("shared"), noise("own"))), "old:1")
    store.retire("old")
    fill(partition, leave=MB)
    before = stored_files(cli.root)
    message = cli.fails(5, "import", image(tar(noise(1), noise(2))), "new:1")
    figures = re.search(r"([\d,]+) bytes needed, ([\d,]+) free, ([\d,]+) evictable", message).groups()
    assert [int(figure.replace(",", "")) for figure in figures] == pytest.approx([4 * MB, MB, 2 * MB], abs=100_000)
    assert stored_files(cli.root) == before


def test_a_lost_layer_index_does_not_stop_eviction_and_a_container_keeps_its_files(
    compression, cli, store, image, partition, tmp_path
):
    base = tar(noise("base"), file("shared", "shared"))
    source = image(base, tar(file("own", "own")))
    store.import_image(source, "app:2")
    store.import_image(image(base, tar(noise("old", 4 * MB), file("again", "shared"))), "app:1")
    store.retire("app:1")
    store.prepare("app:2", tmp_path / "bundle", engine="kernel")
    try:
        (cli.root / "layers/sha256" / digest(base)[7:]).unlink()
        fill(partition, leave=MB // 2)
        store.import_image(image(tar(noise("new", 3 * MB))), "new:1")
        assert [item.version for item in store.items() if item.name == "app"] == ["2"]
        assert (tmp_path / "bundle/rootfs/noise-base").read_bytes() == random.Random("base").randbytes(2 * MB)
        assert (tmp_path / "bundle/rootfs/shared").read_text() == "shared"
    finally:
        store.release(tmp_path / "bundle")
    store.import_image(source, "app:2")
    assert store.verify() == []


@pytest.mark.parametrize("size", [6 * MB, 20 * MB], ids=["hashed-first", "streamed"])
def test_an_update_that_fits_only_by_sharing_succeeds(compression, store, image, partition, size):
    store.import_image(image(tar(noise("large", size))), "a:1")
    fill(partition, leave=MB)
    store.import_image(image(tar(file("new", "new"), noise("large", size))), "a:2")
    assert len(store.items()) == 2 and store.verify() == []


def test_an_update_keeps_what_it_shares_with_the_item_that_it_evicts(compression, store, image, partition):
    store.import_image(image(tar(noise("shared", 12 * MB), noise("old"))), "old:1")
    store.retire("old")
    fill(partition, leave=MB // 2)
    store.import_image(image(tar(noise("new"), noise("shared", 12 * MB))), "new:1")
    assert names(store) == ["new"] and store.verify() == []


@pytest.mark.parametrize("compression", ["lz4", "none"])
def test_the_percentage_limit_holds_in_real_blocks(compression, cli, image, partition):
    cli.configure(imageManager={"imagesPartLimit": 13, "compression": compression})
    limit = os.statvfs(partition).f_blocks * 4096 * 13 // 100
    for name in "ab":
        cli("import", image(tar(noise(name))), f"{name}:1")
    size = 3 if compression == "none" else 6000  # Plain ones take a block each, and more.
    small_files = image(tar(*(noise(n, size) for n in range(300))))
    assert "within its limit of 13%" in cli.fails(5, "import", small_files, "c:1")
    cli("retire", "a")
    cli("import", small_files, "c:1")
    usage, used = cli.json("df"), int(run("du", "-sB1", cli.root).split()[0])
    assert cli.names() == ["b:1", "c:1"] and usage["limit"] == limit
    assert used <= limit and usage["used"] == pytest.approx(used, rel=0.05)


@pytest.mark.parametrize("compression", ["none"], indirect=True)
def test_running_out_of_inodes_is_noticed_and_evicted_for(compression, store, image):
    def many(seed):
        return image(tar(*(file(f"f{n}", f"{seed} {n}") for n in range(250))))

    store.import_image(many(1), "a:1")
    with pytest.raises(NoSpaceError, match="inodes needed"):
        store.import_image(many(2), "b:1")
    store.retire("a")
    store.import_image(many(2), "b:1")
    assert names(store) == ["b"]


def test_a_layer_that_inflates_without_end_is_stopped(compression, cli, layout, partition):
    header = file("bomb")[0]
    header.size = 1 << 40
    bomb = zstandard.compress(header.tobuf()) + zstandard.compress(bytes(64 * MB)) * 1000
    layout.tag(
        layout.manifest(
            b"",
            blobs=[layout.blob("application/vnd.oci.image.layer.v1.tar+zstd", bomb)],
            config={"rootfs": {"diff_ids": ["sha256:" + "0" * 64]}},
        )
    )
    assert "at least" in cli.fails(5, "import", layout)
    assert stored_files(cli.root) == set()


def test_a_pipe_that_does_not_fit_leaves_nothing(cli, partition):
    cli("ls")
    fill(partition, leave=MB)
    assert "read in place" in cli.fails(5, "import", "-", "a:1", input=tar(noise(1)))
    assert stored_files(cli.root) == set()


def test_with_no_free_byte_ls_rm_gc_and_the_mount_work(cli, store, image, partition, mount):
    for name in "abcd":
        store.import_image(image(tar(file("f", name))), f"{name}:1")
    for command in (["ls"], ["df"], ["pin", "a"], ["retire", "b"], ["rm", "c"], ["gc"], ["verify"]):
        fill(partition)
        assert free_bytes(partition) == 0
        assert (mount / "items/a/1/rootfs/f").read_text() == "a"
        cli(*command)
    fill(partition)
    assert cli.configure(updateItemTtl=0).json("gc")["items"] == ["d:1", "b:1"]
    eventually(lambda: os.listdir(mount / "items") == ["a"])


def test_with_no_free_byte_an_import_still_evicts(compression, store, image, partition):
    store.import_image(image(tar(noise("old"))), "old:1")
    store.retire("old")
    fill(partition)
    store.import_image(image(tar(noise("new", MB))), "new:1")
    assert names(store) == ["new"]


def test_space_that_another_program_takes_mid_import_leaves_nothing_behind(cli, image, partition):
    class Thief(ocistore.Progress):
        def task(self, label, total):
            fill(partition)
            return super().task(label, total)

    with ocistore.Store(cli.root, progress=Thief()) as store, pytest.raises(NoSpaceError):
        store.import_image(image(tar(noise(1))), "a:1")
    assert stored_files(cli.root) == set()


def test_df_shows_partitions_sharing_and_what_can_go(cli, store, image, disk, partition):
    downloads = disk(4)
    cli.configure(downloadPath=str(downloads / "new"))
    store.import_image(image(tar(noise("shared"))), "a:1")
    store.import_image(image(tar(noise("shared"), noise("own", MB))), "a:2")
    store.retire("a:2")
    usage = cli.json("df")
    assert [(each["mountPoint"], each["directories"], each["free"]) for each in usage["partitions"]] == [
        (str(partition), ["images", "storages", "states"], free_bytes(partition)),
        (str(downloads), ["downloads"], free_bytes(downloads)),
    ]
    assert (usage["saved"], usage["outdated"], usage["evictable"]) == (2 * MB, 1, pytest.approx(MB, abs=30_000))
    assert "Saved by sharing  2.1 MB" in cli("df")


@pytest.mark.parametrize("inside", ["rootfs/d", "layers/0/d"])
def test_an_item_whose_data_cannot_go_is_not_evicted(inside, cli, store, image, partition, mount):
    for name in ("busy", "cached"):
        store.import_image(image(tar(noise(name), file("d/f", name))), f"{name}:1")
        assert (mount / "items" / name / "1" / inside / "f").read_text() == name
    place = (mount / "items/busy/1" / inside).resolve()
    with Process(["sh", "-c", "read go; pwd -P; cat f"], cwd=place, stdin=-1, stdout=-1) as process:
        eventually(lambda: not any(item.holds for item in store.items()))
        store.retire("busy")
        store.retire("cached")
        fill(partition, leave=MB // 2)
        cli.fails(5, "import", image(tar(noise("large", 3 * MB))), "large:1")
        assert names(store) == ["busy", "cached"]
        cli("import", image(tar(noise("new"))), "new:1")
        assert names(store) == ["busy", "new"]
        assert process.communicate(b"\n", 30)[0] == f"{place}\nbusy".encode()
    cli("import", image(tar(noise("last"))), "last:1")
    assert names(store) == ["last", "new"]
