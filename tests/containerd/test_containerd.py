"""The real containerd, on our snapshotter."""

import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ocistore
from tests.kit import servers
from tests.kit.cloud import Cloud
from tests.kit.commands import eventually, next_line, run
from tests.kit.containerd import Containerd, mounts_under
from tests.kit.cosign import push
from tests.kit.harm import zero_page
from tests.kit.images import busybox_layer
from tests.kit.networks import own_network
from tests.kit.snapshot import snapshot, without_directory_times
from tests.kit.tars import directory, file, hard_link, symlink, tar

pytestmark = pytest.mark.privileged("containerd", "ctr", "runc", "busybox", "skopeo", "docker-registry", "ip")
BULK = random.Random(0).randbytes(2_000_000)
APP = tar(directory(".", 0o751, uid=7), file("bulk", BULK), file("etc/.wh.group"), hard_link("motd", "etc/motd"))
TOP = tar(file("top", "foreign\n"), file(".wh.bulk"), file("etc/motd", "changed\n"), symlink("link", "top"))


@pytest.fixture
def ctr(cli, tmp_path):
    with own_network(), Containerd(tmp_path, cli) as running:
        yield running
    assert mounts_under(tmp_path) == []


@pytest.fixture
def registry(ctr, tmp_path):
    with servers.registry(tmp_path / "registry") as host:
        yield host


def megabytes(*paths):
    return int(run("du", "-scxk", *paths).splitlines()[-1].split()[0]) / 1000


def holds(cli):
    return {f"{each['name']}:{each['version']}": each["holds"] for each in cli.json("ls") if each["holds"]}


def test_an_item_runs_with_no_copy_and_is_held_until_containerd_lets_go(ctr, cli, image, tmp_path):
    source = image(busybox_layer(), APP)
    cli("import", source, "app:1.0")
    name = ctr.add("app")
    assert name == ctr.add("app") == "ocistore.local/app:1.0"
    assert source.entries[0]["digest"] in ctr("images", "ls")
    script = "cat /motd; stat -c '%a %u' /; ls /etc/group; echo more >> /etc/motd; chmod 600 /bulk; wc -c < /bulk"
    for _ in range(2):
        assert ctr.shell(name, script) == "from the image\n751 7\n2000000\n"
    assert ctr.shell(name, "touch /x || echo refused", "--read-only") == "refused\n"
    assert " erofs " in Path("/proc/self/mountinfo").read_text().partition(f"{cli.root}/snapshots/trees")[2]
    eventually(lambda: megabytes(cli.root / "snapshots", tmp_path / "containerd") < 0.6)

    cli("retire", "app")
    assert cli.configure(updateItemTtl="1ms").json("gc")["items"] == []
    assert "from containerd" in cli.fails(6, "rm", "app")
    ctr("images", "rm", "--sync", name)
    eventually(lambda: holds(cli) == {})
    assert ctr.snapshots() == [] and mounts_under(cli.root) == [] and cli.json("gc")["items"] == ["app:1.0"]


def test_a_pull_through_cri_fetches_only_the_layers_that_the_store_lacks(ctr, cli, image, registry, tmp_path):
    cli("import", image(busybox_layer(), APP, tar(file("only in the store"))), "base:1")
    derived = image(busybox_layer(), APP, TOP)
    ctr.cri("PullImage", name := push(derived, f"{registry}/derived:1"))
    log = (tmp_path / "registry/log").read_text()
    assert [f"GET /v2/derived/blobs/{each['digest']}" in log for each in derived.layers] == [False, False, True]
    script = "cat /link /motd /etc/motd; ls /bulk /only*; true"
    assert ctr.shell(name, script, namespace="k8s.io") == "foreign\nfrom the image\nchanged\n"
    cli("gc")
    assert ctr.shell(name, "cat /top", namespace="k8s.io") == "foreign\n" and "containerd" in holds(cli)["base:1"]
    ctr.cri("RemoveImage", name)
    eventually(lambda: holds(cli) == {} and os.listdir(cli.root / "snapshots") == ["trees"])


def test_kubernetes_finds_an_added_image_also_after_a_restart(ctr, cli, image):
    cli("import", image(busybox_layer()), "Registry.Example:5000/My App:1.0+b")
    name = ctr.add("Registry.Example:5000/My App", "--namespace", "k8s.io")
    assert name == "ocistore.local/registry.example-5000/my-app:1.0_b"
    eventually(lambda: name.encode() in ctr.cri("ImageStatus", name))
    ctr.collect()
    ctr.stop()
    ctr.start()
    assert name.encode() in ctr.cri("ImageStatus", name) and ctr("images", "ls", "--quiet") == ""


@pytest.mark.parametrize("stored", [0, 1, 3], ids=["no layer", "the first", "all"])
def test_a_tree_is_the_same_as_on_containerds_own_snapshotter(stored, ctr, cli, image, tmp_path):
    layers = busybox_layer(), tar(file("bulk", BULK), file("etc/.wh.group")), TOP
    if stored:
        cli("import", image(*layers[:stored]), "base:1")
    archive, trees = shutil.make_archive(tmp_path / "image", "tar", image(*layers)), []
    for snapshotter in ("overlayfs", "ocistore"):
        ctr("images", "import", "--snapshotter", snapshotter, "--base-name", "example.com/app", archive)
        (point := tmp_path / snapshotter).mkdir()
        ctr("images", "mount", "--snapshotter", snapshotter, "example.com/app:1", point)
        facts = without_directory_times(snapshot(point))  # An overlay counts no links of a directory that it merges.
        trees.append({path: fact._replace(links=1) if fact.mode[0] == "d" else fact for path, fact in facts.items()})
        ctr("images", "unmount", "--snapshotter", snapshotter, "--rm", point)
    assert trees[0] == trees[1] and len(trees[0]) > 100
    eventually(
        lambda: (megabytes(cli.root / "snapshots") < 1) == (stored == 3)
    )  # What was unpacked in vain is dropped.
    assert ctr.shell("example.com/app:1", "cat /top") == "foreign\n"


def test_a_kill_or_a_reboot_disturbs_no_container_and_loses_no_snapshot(ctr, cli, image, tmp_path):
    cli("import", image(busybox_layer(), APP), "app:1")
    ctr(*ctr.running(name := ctr.add("app"), "echo kept > /note; exec sleep 600", "--detach", name="long"))
    inside = "tasks", "exec", "--exec-id", "look", "long", "sh", "-c", "cat /note; wc -c < /bulk"
    eventually(lambda: ctr(*inside) == "kept\n2000000\n")
    before = ctr.snapshots()
    for number in (signal.SIGKILL, signal.SIGTERM):
        ctr.stop_snapshotter(number)
        cli("import", image(tar(file("other", str(number)))), "app:1")  # The old content loses its name.
        cli("gc")
        Path("/proc/sys/vm/drop_caches").write_text("1")
        assert ctr(*inside) == "kept\n2000000\n"
        ctr.start_snapshotter()
        assert ctr.snapshots() == before and ctr.shell(name, "cat /motd") == "from the image\n"

    ctr("tasks", "rm", "--force", "long")
    ctr.shut_snapshotter_down()
    cli("gc")
    (half_made := cli.root / "snapshots/99/fs").mkdir(parents=True)
    ctr.start_snapshotter()
    ctr("tasks", "start", "--detach", "--null-io", "long")
    assert ctr(*inside) == "kept\n2000000\n" and ctr.snapshots() == before
    eventually(lambda: not half_made.parent.exists())


def test_a_shared_base_holds_one_item_and_an_import_cannot_evict_it(cli, image, disk, tmp_path):
    cli.root = disk(16) / "store"
    with own_network(), Containerd(tmp_path, cli.configure(snapshotDir=str(tmp_path / "snapshots"))) as ctr:
        for version in (1, 2):
            own = tar(file("own", random.Random(version).randbytes(3_000_000)))
            cli("import", image(busybox_layer(), own), f"app:{version}")
            cli("retire", ctr.add(f"app:{version}").partition("/")[2])
        large = image(tar(file("large", random.Random(3).randbytes(5_000_000))))
        cli.fails(5, "import", large, "large:1")
        ctr("images", "rm", "--sync", "ocistore.local/app:1")
        eventually(lambda: list(holds(cli)) == ["app:2"])
        cli("import", large, "large:1")
        assert cli.names() == ["app:2", "large:1"] and ctr.shell("ocistore.local/app:2", "wc -c < /own") == "3000000\n"


def test_a_damaged_item_does_not_start_and_a_mended_one_does(ctr, cli, image):
    cli("import", source := image(busybox_layer(), APP), "app:1")
    right = ctr.shell(name := ctr.add("app"), "md5sum /bulk")
    (pack,) = (each for each in (cli.root / "packs").iterdir() if each.name != "locator")
    zero_page(pack, pack.stat().st_size // 4096 - 100)
    assert cli.attempt("verify").returncode == 4
    assert b"is damaged" in ctr.attempt(*ctr.running(name, "true", "--rm")).stderr
    cli("import", source, "app:1")
    Path("/proc/sys/vm/drop_caches").write_text("1")
    assert ctr.shell(name, "md5sum /bulk") == right
    eventually(lambda: len(os.listdir(cli.root / "snapshots/trees")) == 1)


def test_an_aos_service_has_its_layers_in_the_right_order(ctr, cli, pki, web, tmp_path):
    cloud = Cloud(pki, tmp_path / "www", f"http://{web.host}")
    service = cloud.service("aos", 1, tar(file("etc/motd", "the service's\n")), busybox_layer())
    cli(
        "apply",
        cloud.write(cloud.status(layers=[cloud.layer("base", busybox_layer())], services=[service])),
        *pki.flags,
    )
    assert ctr.shell(ctr.add("aos"), "cat /etc/motd") == "the service's\n"


def test_labels_and_usage_are_kept_and_told(ctr, cli, tmp_path):
    snapshots = "snapshots", "--snapshotter", "ocistore"
    files = Path(ctr(*snapshots, "prepare", "--target", "/unused", "new").split()[3])
    (files / "bulk").write_bytes(BULK)
    (files / "again").hardlink_to(files / "bulk")
    ctr(*snapshots, "label", "new", "containerd.io/snapshot/colour=red", "containerd.io/gc.root=kept")
    ctr.stop_snapshotter(signal.SIGKILL)
    ctr.start_snapshotter()
    assert ctr(*snapshots, "usage", "-b", "new").split()[-2:] == [str((files / "bulk").stat().st_blocks * 512), "1"]
    assert "colour" in (files.parent / "snapshot.json").read_text()
    ctr(*snapshots, "rm", "new")
    eventually(lambda: not files.parent.exists())


def test_each_mistake_has_its_remedy(ctr, cli, image, tmp_path):
    add = "containerd", "add", "app", "--address"
    cli("import", source := image(busybox_layer()), "app:1")
    assert "does not listen" in cli.fails(3, *add, tmp_path / "none")
    assert "cannot be a namespace" in cli.fails(2, *add, ctr.socket, "--namespace", "a\nb")
    assert "[proxy_plugins.other]" in cli.fails(1, *add, ctr.socket, "--snapshotter", "other")
    assert "must be ours" in cli.fails(6, *add, ctr.socket, "--snapshotter", "overlayfs")
    assert "is running" in cli.fails(6, "containerd", "serve", "--socket", tmp_path / "second")
    assert (ctr.state / "snapshotter").stat().st_mode & 0o777 == 0o600
    with ocistore.Store(tmp_path / "other") as other, pytest.raises(ocistore.StateError, match="serve this store"):
        other.add_to_containerd(other.import_image(image(TOP), "other:1"), address=ctr.socket)
    other = type(cli)(tmp_path / "other")
    assert "is listening" in other.fails(6, "containerd", "serve", "--socket", ctr.socket)
    assert "is no socket" in other.fails(6, "containerd", "serve", "--socket", source.path / "index.json")
    ctr.stop_snapshotter()
    assert "must be running" in cli.fails(1, *add, ctr.socket) and ctr("images", "ls", "--quiet") == ""

    lacking = "import sys, ocistore.cli; sys.modules['grpc'] = None; ocistore.cli.main()"
    result = subprocess.run(
        [sys.executable, "-c", lacking, *cli.command(*add, ctr.socket)[3:]], capture_output=True, check=False
    )
    assert result.returncode == 1 and b"pip install '.[containerd]'" in result.stderr


def test_a_base_stays_held_in_one_item_whatever_another_snapshotter_does(ctr, cli, image, tmp_path):
    for name in "xy":
        cli("import", image(busybox_layer(), tar(file(name))), f"{name}:1")
    added = ctr.add("x")
    archive = shutil.make_archive(tmp_path / "image", "tar", image(busybox_layer(), TOP))
    ctr("images", "import", "--snapshotter", "ocistore", "--base-name", "example.com/app", archive)
    assert ctr.shell("example.com/app:1", "cat /top") == "foreign\n" and holds(cli) == {"x:1": ["containerd"]}
    ctr.add("y")
    ctr("images", "rm", "--sync", added)
    eventually(lambda: holds(cli) == {"y:1": ["containerd"]})

    ctr.stop_snapshotter()
    other = type(cli)(cli.root)
    other.config = tmp_path / "other.json"
    other.configure(snapshotDir=str(tmp_path / "other"))
    with other.start("containerd", "serve", "--socket", ctr.state / "other", stderr=subprocess.PIPE) as second:
        assert b"serving" in next_line(second.stderr)
        second.terminate()
    assert holds(cli) == {"y:1": ["containerd"]}
