import os
import random
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ocistore import NotFoundError, StateError, Store, UsageError
from tests.kit.commands import overwrite
from tests.kit.images import digest
from tests.kit.objects import harm_object, packs, plain_objects, sha256, stored_objects
from tests.kit.snapshot import stored_files
from tests.kit.tars import file, tar

LARGE = random.Random(0).randbytes(9 << 20)
BASE = tar(file("shared", "shared"), file("twin", "shared", 0o4755), file("empty"), file("large", LARGE))


def test_each_content_is_stored_once_read_only_and_never_setuid(compression, cli, store, image):
    store.import_image(image(BASE), "a:1")
    store.import_image(image(tar(file("moved/large", LARGE), file("own", "own"))), "a:2")
    assert stored_objects(cli.root) == sorted(map(sha256, (b"shared", LARGE, b"own")))
    assert [len(packs(cli.root)), len(plain_objects(cli.root))] == ([0, 3] if compression == "none" else [2, 0])
    assert not any(path.stat().st_mode & 0o7333 for path in plain_objects(cli.root))
    assert stat.S_IMODE(cli.root.stat().st_mode) == 0o700


def test_a_stored_layer_is_not_read_again(store, image):
    store.import_image(image(BASE), "a:1")
    second = image(BASE, tar(file("top")))
    second.file(second.layers[0]).unlink()
    store.import_image(second, "b:1")
    assert store.verify() == []


def test_importing_twice_changes_nothing(cli, store, image):
    source = image(BASE)
    first = store.import_image(source, "a:1", keep_blobs=True)
    files = {name: (cli.root / name).stat().st_ino for name in stored_files(cli.root)}
    assert store.import_image(source, "a:1").installed_at == first.installed_at
    assert {name: (cli.root / name).stat().st_ino for name in stored_files(cli.root)} == files
    assert f"blobs/sha256/{source.layers[0]['digest'][7:]}" in files


def test_a_layers_blob_is_dropped_by_default(cli, store, image):
    source = image(BASE)
    store.import_image(source, "a:1")
    assert not (cli.root / "blobs/sha256" / source.layers[0]["digest"][7:]).exists()


def test_removing_frees_only_what_nothing_else_uses(compression, cli, store, image):
    store.import_image(image(tar(file("shared", "shared"))), "a:1")
    before = stored_files(cli.root)
    store.import_image(image(BASE), "a:2")
    assert len(LARGE) < store.remove("a:2").freed < len(LARGE) + 100_000
    assert stored_files(cli.root) == before and store.verify() == []
    store.remove("a")
    assert stored_files(cli.root) == set()


def test_new_content_under_an_old_name_replaces_the_old(compression, cli, store, image):
    store.import_image(image(BASE), "a:1")
    store.import_image(image(tar(file("new", "new"))), "a:1")
    assert stored_objects(cli.root) == [sha256(b"new")]


def test_items_are_found_by_name_and_listed_in_natural_order(store, image):
    for name in ("a:1.10", "a:1.9", "host:5000/b';--:1"):
        store.import_image(image(), name)
    assert list(map(str, store.items())) == ["a:1.9", "a:1.10", "host:5000/b';--:1"]
    assert store.inspect("host:5000/b';--").version == "1"
    with pytest.raises(UsageError, match=r"could be a:1\.10, a:1\.9"):
        store.inspect("a")
    with pytest.raises(NotFoundError):
        store.remove("a:1.9", "absent")
    assert len(store.items()) == 3


def flip(path):
    data = path.read_bytes()
    overwrite(path, bytes([data[0] ^ 1]) + data[1:])


@pytest.mark.parametrize("spoil", [flip, os.unlink, lambda path: overwrite(path, b"")], ids=["flip", "unlink", "empty"])
@pytest.mark.parametrize("victim", ["object", "index", "manifest"])
def test_verify_names_the_damage_and_importing_again_repairs_it(compression, cli, store, image, spoil, victim):
    layer = tar(file("etc/a", "content"), file("b", "other"))
    source = image(layer)
    store.import_image(source, "a:1")
    store.import_image(image(tar(file("b", "other"))), "sound:1")
    paths = {
        "index": cli.root / "layers/sha256" / digest(layer)[7:],
        "manifest": cli.root / "blobs/sha256" / source.entries[0]["digest"][7:],
    }
    spoil(paths[victim]) if victim in paths else harm_object(cli.root, b"content", lambda path, _: spoil(path))
    assert [(found.item, found.path) for found in store.verify()] == [("a:1", "/etc/a" if victim == "object" else None)]
    assert store.verify("sound") == []
    store.import_image(source, "a:1")
    assert store.verify() == []


def test_imports_may_create_and_share_a_store_at_once(cli, image):
    sources = [image(BASE, tar(file("own", str(number)))) for number in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda source: cli("import", source), sources))
    assert len(cli.names()) == 4 and cli.json("verify") == []


def test_a_foreign_directory_is_refused_untouched(tmp_path):
    (tmp_path / "precious").write_text("x")
    mode = tmp_path.stat().st_mode
    with pytest.raises(StateError, match="not an ocistore store"):
        Store(tmp_path).items()
    assert (os.listdir(tmp_path), tmp_path.stat().st_mode) == (["precious"], mode)


def test_a_newer_format_is_refused(cli):
    cli("ls")
    (cli.root / "ocistore.format").write_text("4\n")
    assert "format 4" in cli.fails(6, "ls")


def test_a_creation_that_was_cut_off_is_taken_up(cli):
    (cli.root / "objects").mkdir(parents=True)
    (cli.root / "ocistore.format").touch()
    assert cli.names() == []


def test_asking_again_about_an_unchanged_store_touches_no_file_and_a_change_still_shows(cli, store, image):
    def times():
        return {path: path.stat().st_ctime_ns for path in cli.root.rglob("*")}

    store.import_image(image(), "app:1")
    time.sleep(2.1)
    assert [item.holds for item in store.items()] == [()]
    before = times()
    time.sleep(0.02)
    assert [item.holds for item in store.items()] == [()] and times() == before
    cli("pin", "app:1")
    assert [item.holds for item in store.items()] == [("pinned",)]
