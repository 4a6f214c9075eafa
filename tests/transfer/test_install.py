"""The install path: platforms that add up, and other processes that come between its steps."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import ocistore
from ocistore.transfer.downloads import DownloadRequest, Downloads
from tests.kit.images import HOST
from tests.kit.objects import has_object
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar

HERE, OTHER = f"linux/{HOST}", "linux/riscv64"


@pytest.fixture
def both(layout):
    return layout.tag(layout.index(*map(layout.for_platform, (OTHER, HERE))))


@pytest.mark.parametrize("imports", [(OTHER, None), (None, OTHER), ("all", None)], ids=str)
def test_the_rootfs_is_the_best_fit_for_this_machine_whichever_came_first(imports, store, both):
    for platform in imports:
        store.import_image(both, "a:1", platform=platform and OTHER, all_platforms=platform == "all")
    assert store.inspect("a").platforms == (HERE, OTHER) and files_of(store, "a") == {"platform": HERE.encode()}


def test_two_platforms_that_are_imported_at_once_are_both_there(cli, store, both):
    meeting = threading.Barrier(2, timeout=30)

    class Meeting(ocistore.Progress):
        def task(self, label, total):
            meeting.wait()
            return super().task(label, total)

    def install(platform):
        with ocistore.Store(cli.root, progress=Meeting()) as own:
            own.import_image(both, "a:1", platform=platform)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(install, (HERE, OTHER)))
    assert store.inspect("a").platforms == (HERE, OTHER) and store.verify() == []


@pytest.mark.parametrize("kind", ["image", "delta"])
def test_rm_at_any_step_of_an_import_that_finds_its_data_stored_leaves_it_whole_or_absent(
    kind, cli, store, image, tmp_path
):
    old, new = (image(tar(file("same", "same"), file("version", text))) for text in "12")
    for version, source in enumerate((old, new), 1):
        store.import_image(source, f"a:{version}")
    source = new if kind == "image" else store.delta("a:1", "a:2", tmp_path / "delta").destination
    store.remove("a:1")

    def import_with_rm_before_query(step):
        queries = 0

        def query(*arguments, **named):
            nonlocal queries
            queries += 1
            if queries == step and not database._is_writing:
                remover = threading.Thread(target=remove)
                remover.start()
                remover.join(0.5)  # It may have to wait for the import.
                removers.append(remover)
            return type(database).query(database, *arguments, **named)

        with ocistore.Store(cli.root) as importer:
            database = importer._store.catalog._database
            database.query = query
            with suppress(ocistore.NotFoundError):
                importer.import_image(source, "a:2")
        return queries

    def remove():
        with suppress(ocistore.StateError):
            removed.append(store.remove("a:2"))

    removers, removed = [], []
    for step in range(1, import_with_rm_before_query(0) + 1):
        import_with_rm_before_query(step)
        for remover in removers:
            remover.join(30)
        assert store.verify() == [] and has_object(cli.root, b"2") == bool(store.items())
        store.import_image(new, "a:2")
    assert len(removed) >= 2


@pytest.mark.parametrize("fault", ["ends short", "progress fails"])
def test_a_download_that_stops_gives_its_reader_an_error(fault, cli):
    class Failing(ocistore.Progress):
        def task(self, label, total):
            raise ocistore.OcistoreError("no bar")

    data = random.Random(0).randbytes(1000)
    with (
        ocistore.Store(cli.root, progress=Failing() if fault == "progress fails" else None) as store,
        Downloads(store._store) as downloads,
    ):
        downloads.start([DownloadRequest("0" * 64, 2000, lambda offset: [data[offset:]], "half")])
        with pytest.raises(
            ocistore.OcistoreError, match="after 1,000 of its 2,000" if fault == "ends short" else "bar"
        ):
            list(downloads.get("0" * 64).chunks())
