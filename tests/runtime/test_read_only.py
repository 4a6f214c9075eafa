"""A store whose filesystem has gone read-only."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.kit.commands import Cli, eventually, next_line, run
from tests.kit.firmware import squash, write_tree
from tests.kit.images import busybox_layer
from tests.kit.objects import replace_object
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("runc", "busybox", "mkfs.ext4", "mksquashfs")


@pytest.fixture
def point(disk):
    return disk(32)


@pytest.fixture
def cli(point, image, tmp_path):
    made = Cli(point / "store")
    made.config = tmp_path / "settings.json"
    made.configure(runtimeDir=str(tmp_path / "run"))
    made("import", image(busybox_layer(), tar(file("data", "content"))), "app:1")
    made("import", image(busybox_layer(), item_config={"quotas": {"stateLimit": 100}}), "stateful:1")
    for version in "12":
        made("import", squash(write_tree(tmp_path / f"os{version}", {"version": version})), f"os:{version}")
    made("delta", "os:1", "os:2", tmp_path / "delta")
    made("rm", "os:2")
    made("import", tmp_path / "delta")
    return made


def remount(point, mode):
    run("mount", "-o", f"remount,{mode}", point)


def fail_filesystem(point):
    """As ext4 does after an error of the flash. Newer kernels then leave the mount's flags as they were."""
    remount(point, "errors=remount-ro")
    run("sync", "--file-system", point)
    device = os.path.basename(run("findmnt", "-no", "SOURCE", point).strip())
    with open(f"/sys/fs/ext4/{device}/trigger_fs_error", "w") as trigger:
        trigger.write("test")


@pytest.mark.parametrize("how", ["remounted", "after an error", "copied without what is empty"])
def test_all_that_only_reads_works_and_the_rest_says_why_not(how, cli, point, image, tmp_path):
    if how == "copied without what is empty":
        for directory in ("locks", "staging", "erofs"):
            shutil.rmtree(cli.root / directory)
    fail_filesystem(point) if how == "after an error" else remount(point, "ro")
    (tmp_path / "unit.json").write_text('{"formatVersion": "7", "version": "2.0.0"}')
    (tmp_path / "status.json").write_text('{"services": []}')
    reading = "ls", "inspect app", "df", "verify", "status", "gc --dry-run", "diff os:1 os:2", "unit-config show"
    exporting = "export app tar:a", "export app oci:b", "export os:2 oci-archive:c", "delta os:1 os:2 d"
    for command in (*reading, *exporting, "apply status.json --dry-run"):
        cli(*command.split(), cwd=tmp_path)
    for engine in ("kernel", "fuse"):
        result = cli.attempt("run", "app", "--engine", engine, "--verify", "--", "cat", "/data")
        assert (result.returncode, result.stdout, result.stderr) == (0, b"content", b"")
    assert list((tmp_path / "run").iterdir()) == []

    writing = "rm app", "pin app", "retire app", "gc", "verify --repair", "unit-config set unit.json", "import b new:1"
    for command in (*writing, "apply status.json", "run stateful -- true"):
        assert "read-only file system" in cli.fails(1, *command.split(), cwd=tmp_path), command


def test_the_daemon_serves_quietly_and_ends_well(cli, point, tmp_path):
    remount(point, "ro")
    cli.configure(verifyPeriod="1s", removeOutdatedPeriod="1s")
    with cli.start(
        "mount", "--foreground", tmp_path / "mount", stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as daemon:
        next_line(daemon.stdout)
        assert cli("run", "app", "--engine", "fuse", "--", "sh", "-c", "sleep 2; cat /data") == "content"
        assert (tmp_path / "mount/items/os/2/rootfs/version").read_text() == "2"
        cli("umount", tmp_path / "mount")
        assert daemon.wait(30) == 0 and b"cannot" not in daemon.stderr.read()


def test_damage_is_still_refused_and_a_damaged_catalog_is_read_from_its_copy(cli, point):
    replace_object(cli.root, b"content", b"Content")
    for name in ("catalog.db", "ocistore.format"):
        (cli.root / name).write_bytes(bytes(100))
    remount(point, "ro")
    assert cli.names() == ["app:1", "os:1", "os:2", "stateful:1"]
    assert cli.attempt("run", "app", "--verify", "--", "true").returncode == cli.attempt("verify").returncode == 4


def test_a_bundle_holds_its_item_when_the_filesystem_is_writable_again(cli, point, tmp_path):
    remount(point, "ro")
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: cli.attempt("prepare", "app", tmp_path / "bundle", "--", "true"), range(3)))
    assert sorted(result.returncode for result in results) == [0, 6, 6]
    remount(point, "rw")
    assert "prepared" in cli.fails(6, "rm", "app")
    cli("release", tmp_path / "bundle")
    eventually(lambda: cli.attempt("rm", "app").returncode == 0)
