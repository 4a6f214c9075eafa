"""Packs: what is in them, deleting from them, compacting them, and damage to them."""

import errno
import itertools
import os
import random
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import ocistore
from ocistore.linux import holes
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Layout
from tests.kit.commands import Cli, run
from tests.kit.disks import fill, free_bytes
from tests.kit.firmware import prose
from tests.kit.harm import HARMS, flip_bit, zero_page
from tests.kit.objects import object_path, packs, plain_objects, replace_object, sha256, stored_objects
from tests.kit.snapshot import files_of, stored_files
from tests.kit.tars import file, tar

KB, MB = 1 << 10, 1 << 20


def noise(seed, size):
    return random.Random(seed).randbytes(size)


def taken(root):
    return sum(pack.stat().st_blocks * 512 for pack in packs(root))


def footer(root):
    """That of the newest pack."""
    content = ContentStore(Layout(root))
    content.forget()
    return next(iter(content.objects.packs)).table.footer


@pytest.fixture
def install(image):
    """Installs files, which are given by name, in their order."""
    return lambda store, item, files: store.import_image(image(tar(*map(file, files, files.values()))), item)


@pytest.mark.privileged("unsquashfs")
@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_a_pack_is_a_squashfs_whose_files_are_named_as_plain_objects_are(codec, cli, image, kernel_mount, tmp_path):
    contents = [b"%d" % number for number in range(30_000)]
    contents += [prose(size, size) for size in (128 * KB - 1, 128 * KB, 9 * MB + 1)] + [bytes(MB), noise(0, MB)]
    source = image(tar(*(file(str(number), content) for number, content in enumerate(contents))))
    cli.configure(compression=codec)("import", source)
    (pack,) = packs(cli.root)
    assert f"Compression {codec}" in run("unsquashfs", "-stat", pack) and plain_objects(cli.root) == set()
    unpacked = kernel_mount("-t", "tmpfs", "tmpfs") / "unpacked"
    run("unsquashfs", "-quiet", "-no-progress", "-strict-errors", "-dest", unpacked, pack)
    for top in (unpacked, kernel_mount("-t", "squashfs", "-o", "loop,ro", pack)):
        assert len(list(top.glob("*/*"))) == len(contents)
        assert all((top / object_path("", each).relative_to("objects")).read_bytes() == each for each in contents)


def test_data_lies_in_the_tars_order_and_a_stream_that_is_stored_already_is_taken_back(store, install):
    large, parts = noise("large", 9 * MB), [noise(number, 200 * KB) for number in range(8)]
    install(store, "a:1", {"large": large})
    install(store, "a:2", {"0": parts[0], "again": large, **{str(n): parts[n] for n in range(1, 8)}})
    install(store, "a:3", {"only": large})
    _, second = packs(store.root)
    places = [second.read_bytes().index(part[:100]) for part in parts]
    assert places == sorted(places) and second.stat().st_size < 8 * 200 * KB + 16 * KB and store.verify() == []


def test_a_reader_opens_only_the_packs_that_it_needs(cli, store, install, tmp_path):
    for number in range(30):
        install(store, f"a:{number}", {"own": b"own %d" % number})
    script = (
        "import sys, ocistore; opened = set();"
        "sys.addaudithook(lambda event, details: event == 'open' and opened.add(str(details[0])));"
        "ocistore.Store(sys.argv[1]).export('a:3', 'tar:' + sys.argv[2]);"
        "print(sum(p.endswith('.pack') for p in opened))"
    )
    assert 1 <= int(run(sys.executable, "-c", script, cli.root, tmp_path / "out")) <= 5
    for harm in HARMS.values():
        harm(cli.root / "packs/locator", random.Random(0))
        assert store.verify() == []
        store.gc()
        assert int(run(sys.executable, "-c", script, cli.root, tmp_path / "out")) == 1
    store.remove(*store.items())
    assert stored_files(cli.root) == set()


@pytest.mark.privileged("mkfs.ext4")
def test_deleting_needs_no_free_byte_and_frees_what_it_said(disk, install):
    partition, kept = disk(32), {f"kept{number}": noise(number, 300 * KB) for number in range(10)}
    mixed = {name: data for key in kept for name, data in ((key, kept[key]), (f"own-{key}", noise(key, 500 * KB)))}
    with ocistore.Store(partition / "store") as store:
        install(store, "a:1", mixed)
        install(store, "a:2", kept)
        store.retire("a:1")
        evictable = store.usage().evictable
        fill(partition)
        before, freed = taken(store.root), store.remove("a:1").freed
        run("sync", "--file-system", partition)
        assert 4900 * KB < evictable <= freed <= free_bytes(partition) + 128 * KB
        assert before - taken(store.root) == pytest.approx(freed, abs=20 * KB)
        assert store.verify() == [] and files_of(store, "a:2") == kept and store.usage().garbage == 0
        install(store, "a:3", {"back": mixed["own-kept3"]})
        assert files_of(store, "a:3") == {"back": mixed["own-kept3"]}


@pytest.mark.privileged("mkfs.ext4")
@pytest.mark.parametrize("hindrance", ["shared blocks", "no holes"])
def test_nothing_is_evicted_for_blocks_that_would_not_be_freed(hindrance, disk, install, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "as on UBIFS")

    size = 100 * KB if hindrance == "shared blocks" else 200 * KB
    if hindrance == "no holes":
        monkeypatch.setattr(holes, "punch", refuse)
    kept = {f"{number}-kept": noise(number, KB) for number in range(30)}
    mixed = {name: data for key in kept for name, data in ((key, kept[key]), (f"own-{key}", noise(key, size)))}
    with ocistore.Store((partition := disk(32)) / "store") as store:
        install(store, "old:1", mixed)
        install(store, "kept:1", kept)
        store.retire("old")
        fill(partition, leave=MB)
        with pytest.raises(ocistore.NoSpaceError):
            install(store, "new:1", {"new": noise("new", 2 * MB)})
        assert len(store.items()) == 2
        assert store.remove("old").freed < 130 * KB
        assert store.gc().freed > 28 * size and taken(store.root) < 100 * KB
        assert files_of(store, "kept") == kept


@pytest.mark.privileged("mkfs.ext4")
@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_the_stated_need_is_enough_and_little_more_than_is_taken(codec, disk, image, tmp_path):
    cli = Cli((partition := disk(32)) / "store")
    cli.config = tmp_path / "settings.json"
    cli.configure(compression=codec)("ls")
    source = image(tar(file("large", prose(0, 12 * MB)), *(file(str(n), prose(n % 9, 999 + n)) for n in range(2000))))
    fill(partition, leave=100 * KB)
    need = int(re.search(r"([\d,]+) bytes needed", cli.fails(5, "import", source))[1].replace(",", ""))
    (partition / "filler").unlink()
    run("sync", "--file-system", partition)
    fill(partition, leave=need)
    cli("import", source)
    assert free_bytes(partition) < 64 * KB


def test_gc_merges_packs_until_no_tree_needs_more_than_sixteen(store, install):
    files = {}
    for version in range(24):
        files[f"added-{version}"] = noise(version, 2 * MB if version == 5 else KB)
        install(store, f"app:{version}", files)
    large = packs(store.root)[5]
    store.gc()
    assert len(after := packs(store.root)) <= 16 and large in after
    assert store.verify() == [] and files_of(store, "app:23") == files
    assert store.gc().freed == 0 and packs(store.root) == after


def test_gc_merges_many_small_packs(store, install):
    for number in range(40):
        install(store, f"app{number}:1", {"own": b"%d" % number})
    assert store.gc().freed > 38 * 8 * KB and len(packs(store.root)) == 1 and store.verify() == []


def test_what_two_imports_have_both_stored_is_kept_once_in_the_end(cli, store, install):
    shared = {"shared": noise(0, MB)}

    class Rival(ocistore.Progress):
        def task(self, label, total):
            install(store, "b:1", shared | {"own": b"b"})
            return super().task(label, total)

    with ocistore.Store(cli.root, progress=Rival()) as slow:
        install(slow, "a:1", shared | {"own": b"a"})
    assert taken(cli.root) > 2 * MB
    store.gc()
    assert taken(cli.root) < MB + 50 * KB and store.verify() == []


@pytest.mark.privileged
def test_readers_follow_objects_that_are_compacted_deleted_and_stored_again(store, install, mount):
    large, gone = noise("large", 4 * MB), noise("gone", MB)
    install(store, "gone:1", {"gone": gone, "stays": b"stays"})
    install(store, "app:0", files := {"large": large, "stays": b"stays"})
    assert (mount / "items/gone/1/rootfs/gone").read_bytes() == gone
    with open(mount / "items/app/0/rootfs/large", "rb", buffering=0) as reader, ThreadPoolExecutor(1) as pool:
        assert reader.read(10) == large[:10]
        store.remove("gone")
        for version in range(1, 20):
            files[str(version)] = noise(version, 5 * MB)
            install(store, f"app:{version}", files if version == 19 else {"one": files[str(version)]})
        old, collecting = packs(store.root)[1], pool.submit(store.gc)
        while not collecting.done():
            assert files_of(store, "app:0")["large"] == large
        assert collecting.result() and not old.exists()
        assert reader.read(4 * MB) + reader.readall() == large[10:]
    install(store, "gone:2", {"gone": gone})
    assert (mount / "items/gone/2/rootfs/gone").read_bytes() == gone


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_pack_costs_only_its_own_items_and_importing_mends_them(harm, store, install):
    install(store, "sound:1", {"sound": b"sound"})
    install(store, "a:1", files := {"a": noise(0, 300 * KB), "sound": b"sound"})
    HARMS[harm](packs(store.root)[1], random.Random(0))
    store.gc()
    assert [(found.item, found.path) for found in store.verify()] == [("a:1", "/a")]
    install(store, "a:1", files)
    store.gc()
    assert store.verify() == [] and len(packs(store.root)) == 2 and taken(store.root) < 340 * KB


def test_a_pack_that_cannot_be_read_for_a_while_is_not_collected(store, install):
    install(store, "a:1", {"a": b"a"})
    (pack,) = packs(store.root)
    flip_bit(pack, bit := 8 * pack.stat().st_size - 100)
    assert store.verify() and store.gc().freed == 0
    flip_bit(pack, bit)
    assert store.verify() == []


@pytest.mark.parametrize("row", [0, 1, "all"])
def test_damaged_marks_neither_kill_an_object_nor_revive_one_that_is_punched_out(row, store, install):
    files = {"kept": noise(0, 300 * KB), "gone": noise(1, 300 * KB)}
    install(store, "a:1", files)
    install(store, "a:2", {"kept": files["kept"]})
    store.remove("a:1")
    (pack,), start = packs(store.root), footer(store.root).marks_start
    sound = pack.read_bytes()
    zero_page(pack, start // 4096) if row == "all" else flip_bit(pack, 8 * (start + row))
    assert store.verify() == [] and stored_objects(store.root) == [sha256(files["kept"])]
    install(store, "a:1", files)
    store.gc()
    assert files_of(store, "a:1") == files and pack.read_bytes() == sound


def test_compacting_copies_no_damage_and_marks_its_item(store, install):
    for number in range(40):
        install(store, f"app{number}:1", {"own": b"own %d" % number})
    replace_object(store.root, b"own 7", b"own ?")
    store.gc()
    assert [item.name for item in store.items() if item.damaged] == ["app7"] and len(packs(store.root)) == 2


@pytest.mark.parametrize(("first", "second"), [("lz4", "none"), ("none", "zstd")])
def test_an_object_is_mended_whatever_the_compression_has_become(first, second, cli, image):
    source = image(tar(file("a", "content"), file("b", "other")))
    cli.configure(compression=first)("import", source, "a:1")
    replace_object(cli.root, b"content", b"CONTENT")
    cli.configure(compression=second)("import", source, "a:1")
    assert cli.json("verify") == [] and stored_objects(cli.root) == sorted(map(sha256, (b"content", b"other")))


def test_an_unknown_compression_is_refused(cli):
    assert "did you mean 'zstd'" in cli.configure(compression="zst").fails(2, "ls").replace("Did", "did")
    assert not os.path.exists(cli.root)


@pytest.mark.privileged("mkfs.ext4")
def test_a_bad_object_gives_way_although_another_items_container_has_its_pack_mounted(disk, install, tmp_path):
    files = {"large": noise(0, 8 * MB), "shared": b"shared"}
    with ocistore.Store((partition := disk(32)) / "store") as store:
        install(store, "a:1", files)
        install(store, "b:1", {"shared": b"shared"})
        store.prepare("b", tmp_path / "bundle", engine="kernel")
        try:
            flip_bit(packs(store.root)[0], 8 * MB)
            fill(partition, leave=MB)
            install(store, "a:1", files)
            assert store.verify() == [] and (tmp_path / "bundle/rootfs/shared").read_bytes() == b"shared"
        finally:
            store.release(tmp_path / "bundle")


@pytest.mark.privileged("mkfs.ext4")
def test_mending_the_kernels_tables_may_take_all_free_space_and_gc_says_if_that_is_too_little(disk, install):
    cli = Cli((partition := disk(32)) / "store")
    with ocistore.Store(cli.root) as store:
        install(store, "a:1", {"large": noise(0, 4 * MB)})
    (pack,) = packs(cli.root)
    flip_bit(pack, 0)
    fill(partition, leave=3 * MB)
    assert b"runs on the FUSE engine" in cli.attempt("gc").stderr and pack.exists()
    (partition / "filler").unlink()
    run("sync", "--file-system", partition)
    fill(partition, leave=5 * MB)
    assert cli.attempt("gc").stderr == b"" and not pack.exists()


def test_marks_that_cannot_be_read_cost_nothing(store, install, monkeypatch):
    def pread(fd, size, position, real=os.pread):
        if marks <= position < marks + 4096 and os.readlink(f"/proc/self/fd/{fd}").endswith(".pack"):
            raise OSError(errno.EIO, "a bad sector")
        return real(fd, size, position)

    install(store, "a:1", {"a": b"a"})
    marks = footer(store.root).marks_start
    monkeypatch.setattr(os, "pread", pread)
    assert store.verify() == [] and files_of(store, "a") == {"a": b"a"}


@pytest.mark.parametrize("size", [300 * KB, 384 * KB])
def test_any_range_of_an_object_reads_rightly(size, store, install):
    data = noise(0, 128 * KB) + bytes(128 * KB) + prose(0, size)[: size - 256 * KB]
    install(store, "a:1", {"a": data, "zeros": bytes(size)})
    places = [0, 1, 128 * KB - 1, 128 * KB, 200 * KB, 256 * KB, size - 1, size, size + 1]
    for content in (data, bytes(size)):
        reader = ContentStore(Layout(store.root)).open(sha256(content), size)
        for start, end in itertools.combinations(places, 2):
            assert reader.read(start, end - start) == content[start:end]


def test_df_changes_no_pack(store, install):
    install(store, "a:1", {"own": noise(0, 200 * KB), "shared": b"shared"})
    install(store, "b:1", {"shared": b"shared"})
    store.retire("a")
    os.utime(pack := packs(store.root)[0], (1, 1))
    assert store.usage().evictable > 150 * KB and pack.stat().st_mtime == 1
