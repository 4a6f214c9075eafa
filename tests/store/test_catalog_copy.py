"""The catalog and the format marker come back by themselves, whatever has happened to one file."""

import math
import os
import random
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import ocistore
from ocistore.spec.settings import load_settings
from ocistore.store.database import connection
from ocistore.store.records import Changes
from ocistore.store.store import Store
from tests.kit import disks
from tests.kit.harm import HARMS, flip_bit, zero_page
from tests.kit.snapshot import files_of, stored_files
from tests.kit.tars import file, tar

OWN_FILES = (
    "catalog.db",
    "catalog.db-copy",
    "catalog.db-journal",
    "catalog.db-ballast",
    "ocistore.format",
    "locks/store",
)


@pytest.fixture
def filled(cli, store, image, tmp_path):
    """A pinned item, a retired one, and a desired one. Returns all that the store then says of itself."""
    for name in ("pinned", "retired", "desired"):
        item = store.import_image(image(tar(file("name", name))), f"{name}:1")
    store.pin("pinned")
    store.retire("retired")
    (tmp_path / "desired.json").write_text(
        f'{{"items": [{{"item": {{"id": "desired"}}, "version": "1", "indexDigest": "{item.digest}"}}]}}'
    )
    store.apply(tmp_path / "desired.json")
    store.close()
    return known(cli.root)


def known(root):
    with ocistore.Store(root) as store:
        return store.items(), store.status().items, stored_files(root)


def as_the_first_release(root, sql):
    """It writes the catalog, and leaves the copy alone."""
    with closing(sqlite3.connect(root / "catalog.db", isolation_level=None)) as connection:
        connection.executescript(f"PRAGMA journal_mode=PERSIST; {sql}")


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("name", OWN_FILES)
def test_nothing_is_lost_with_any_one_of_its_own_files(name, harm, cli, store, filled):
    HARMS[harm](cli.root / name, random.Random(0))
    assert store.gc().items == () and known(cli.root) == filled
    (cli.root / "catalog.db").unlink()  # The protection is back too.
    assert known(cli.root) == filled and (cli.root / "ocistore.format").read_text() == "2\n"


def test_no_flipped_bit_in_the_catalog_changes_what_it_says(cli, filled):
    path, choose = cli.root / "catalog.db", random.Random(1)
    right = path.read_bytes()
    used = [place for place, byte in enumerate(right) if byte]
    for bit in (*range(800), *(8 * choose.choice(used) + choose.randrange(8) for _ in range(200))):
        flip_bit(path, bit)
        with ocistore.Store(cli.root) as store:
            assert store.items() == filled[0], bit
        assert path.read_bytes() == right, bit


def test_no_flipped_bit_in_the_marker_makes_it_a_newer_format(cli, filled):
    for bit in range(16):
        flip_bit(cli.root / "ocistore.format", bit)
        assert known(cli.root) == filled and (cli.root / "ocistore.format").read_text() == "2\n"


def test_the_damaged_file_is_set_aside_and_named_but_they_do_not_pile_up(cli, filled):
    for number in range(1, 6):
        (cli.root / "catalog.db").write_bytes(b"damage %d" % number)
        result = cli.attempt("verify")
        assert result.returncode == 0 and f"{cli.root}/catalog.db.damaged-{number}" in result.stderr.decode()
    assert sorted(path.read_bytes() for path in cli.root.glob("*.damaged-*")) == [b"damage 3", b"damage 4", b"damage 5"]


@pytest.mark.parametrize("harm", HARMS)
def test_a_process_that_has_it_open_goes_on_with_the_restored_catalog(harm, cli, store, filled):
    store.items()
    HARMS[harm](cli.root / "catalog.db", random.Random(0))
    cli("unpin", "pinned")
    store.pin("retired")
    assert [item["holds"] for item in cli.json("ls")] == [["desired"], [], ["pinned"]]


def test_many_processes_may_find_the_damage_at_once(cli, filled):
    (cli.root / "catalog.db").write_bytes(bytes(9000))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: cli("pin", name), ["pinned", "retired", "desired", "pinned"]))
    assert all("pinned" in item["holds"] for item in cli.json("ls")) and len(list(cli.root.glob("*.damaged-*"))) == 1


def test_what_the_first_release_has_written_since_is_no_damage(cli, filled):
    as_the_first_release(cli.root, "DELETE FROM holds WHERE kind = 'pinned'")
    assert cli.attempt("ls").stderr == b""
    (cli.root / "catalog.db").unlink()
    assert [item["holds"] for item in cli.json("ls")] == [["desired"], [], []]


def test_damage_after_the_first_release_has_written_costs_only_its_changes_to_that_page(cli, filled, tmp_path):
    as_the_first_release(cli.root, "INSERT INTO counters VALUES ('later', 1)")
    for page in range((cli.root / "catalog.db").stat().st_size // 4096):
        zero_page(shutil.copytree(cli.root, tmp_path / str(page)) / "catalog.db", page)
        assert known(tmp_path / str(page)) == filled


@pytest.mark.parametrize("spoiled", ["replace(record, '{', 'k')", "replace(record, 'stack', 'stuck')", "x'ff'", "7"])
@pytest.mark.parametrize("has_copy", [True, False])
def test_a_spoiled_record_touches_no_other_item(spoiled, has_copy, cli, store, image, filled):
    as_the_first_release(cli.root, f"UPDATE items SET record = {spoiled} WHERE name = 'pinned'")
    if not has_copy:
        (cli.root / "catalog.db-copy").unlink()
    store.gc()
    assert [(item.name, item.holds, item.damaged) for item in store.items()] == [
        *(("desired", ("desired",), False), ("pinned", ("pinned",), not has_copy), ("retired", (), False))
    ]
    assert stored_files(cli.root) == filled[2] and store.inspect("pinned").damaged != has_copy
    again = store.import_image(image(tar(file("name", "pinned"))), "pinned:1")
    assert (again.holds, again.damaged, files_of(store, "pinned")) == (("pinned",), False, {"name": b"pinned"})


def test_with_no_copy_any_flipped_bit_gives_a_store_or_one_clear_error(cli, filled):
    path, choose = cli.root / "catalog.db", random.Random(2)
    right, opened = path.read_bytes(), 0
    used = [place for place, byte in enumerate(right) if byte]
    for _ in range(300):
        (cli.root / "catalog.db-copy").unlink(missing_ok=True)
        path.write_bytes(right)
        flip_bit(path, 8 * choose.choice(used) + choose.randrange(8))
        try:
            opened += len(known(cli.root)[0]) >= 2
        except ocistore.IntegrityError as error:
            assert "no intact copy" in str(error)
    assert opened > 200


@pytest.mark.parametrize("column", ["installed_at", "last_used"])
@pytest.mark.parametrize("seconds", [2e86, -2e86, math.inf])
def test_with_no_copy_a_date_that_cannot_be_costs_only_itself(column, seconds, cli, filled):
    (cli.root / "catalog.db-copy").unlink()
    with closing(sqlite3.connect(cli.root / "catalog.db")) as connection, connection:
        connection.execute(f"UPDATE items SET {column} = ?", [seconds])
    assert [(each.name, getattr(each, column).year) for each in known(cli.root)[0]] == [
        (each.name, 1970) for each in filled[0]
    ]


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_a_catalog_that_is_lost_with_its_copy_is_not_taken_for_an_empty_one(content, cli, image, filled):
    (cli.root / "catalog.db-copy").unlink()
    (cli.root / "catalog.db").write_bytes(content)
    assert "starts a new one" in cli.fails(4, "gc") and stored_files(cli.root) == filled[2]
    cli("import", image(tar(file("name", "pinned"))), "again:1")
    assert cli.names() == ["again:1"] and stored_files(cli.root) == filled[2]


def test_empty_directories_and_files_are_made_again(cli, image, filled):
    for directory in ("staging", "erofs", "locks"):
        shutil.rmtree(cli.root / directory)
    cli("df")
    cli("import", image(tar(file("new", "new"))), "new:1")
    assert len(cli.names()) == 4 and "store" in os.listdir(cli.root / "locks")


@pytest.mark.privileged("mkfs.ext4")
@pytest.mark.parametrize("harm", HARMS)
def test_it_is_restored_on_a_disk_with_no_free_byte(harm, cli, filled, disk):
    point = disk(8)
    root = shutil.copytree(cli.root, point / "store")
    HARMS[harm](root / "catalog.db", random.Random(0))
    disks.fill(point)
    with ocistore.Store(root) as store:
        assert store.items() == filled[0] and store.remove("retired").freed


def test_freed_pages_that_sqlite_does_not_write_are_no_damage(cli, monkeypatch):
    """Debian's SQLite zeroes them. Others leave them as they were on the disk, and not as they are in their cache."""
    monkeypatch.setattr(connection, "_PRAGMAS", (*connection._PRAGMAS, "secure_delete=OFF"))
    with closing(Store(load_settings(str(cli.root)))) as store:

        def write_and_drop():
            for text in ("a" * 50_000, "b" * 50_000, None):
                store.catalog.commit({}, Changes(notes={"large": text}))

        for _ in range(2):
            store.catalog.atomically(write_and_drop)
            store.catalog.commit({}, Changes(notes={"large": "c" * 50_000}))
        store.catalog.atomically(write_and_drop)
    assert cli.attempt("ls").stderr == b"" and not list(cli.root.glob("*.damaged-*"))
