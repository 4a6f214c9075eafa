"""Writes that fail on their way from the page cache to the disk, where only the first to ask is told."""

import random
import subprocess
import sys
from contextlib import contextmanager

import pytest

import ocistore
from ocistore.linux import writeback
from tests.kit import disks
from tests.kit.commands import run
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar

CONTENT = {f"file{number}": random.Random(number).randbytes(300_000) for number in range(4)}
LAYER = tar(*(file(name, data) for name, data in CONTENT.items()))


class Mishap(ocistore.Progress):
    """Once a layer has been unpacked, its writeback fails, and another process is the first to hear of that."""

    def __init__(self, disk):
        self.disk, self.was_told = disk, None

    @contextmanager
    def task(self, label, total):
        yield lambda _count: None
        if self.was_told is None:
            self.was_told = self.disk.fail_writeback()


@pytest.mark.privileged("mkfs.ext4")
def test_an_import_hears_of_a_failed_writeback_although_another_process_was_told_first(image, tmp_path):
    with disks.ThinDisk(tmp_path / "disk", 32) as disk:
        mishap, source = Mishap(disk), image(LAYER)
        with ocistore.Store(disk.point / "store", progress=mishap) as store:
            store.items()
            run("sync", "--file-system", disk.point)
            try:
                store.import_image(source, "app:1")  # Where the kernel says ENOSPC, it tries again by itself.
            except ocistore.OcistoreError as error:
                assert "Input/output error" in str(error) and store.items() == []
                store.import_image(source, "app:1")
        disk.restart()
        with ocistore.Store(disk.point / "store") as store:
            assert mishap.was_told and files_of(store, "app:1") == CONTENT


@pytest.mark.needs("strace")
@pytest.mark.parametrize(("release", "syncs_each"), [("5.4.0-1", True), ("5.10.7", False)])
def test_each_file_is_synced_where_syncfs_reports_nothing(release, syncs_each, tmp_path):
    (tmp_path / "new/deep").mkdir(parents=True)
    (tmp_path / "new/deep/file").write_text("data")
    script = (
        f"import os, types, {writeback.__name__} as w; os.uname = lambda: types.SimpleNamespace(release={release!r})\n"
        "with w.Writeback('.') as each: each.sync(w.files_in('new'))"
    )
    command = "strace", "-y", "-e", "trace=fsync,syncfs", sys.executable, "-c", script
    calls = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60, check=True).stderr
    assert "syncfs(" in calls and ("new/deep/file>" in calls) == syncs_each
