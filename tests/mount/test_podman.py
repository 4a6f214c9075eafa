"""The real podman, with the mount as an additional image store."""

import functools
import json
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.kit import servers
from tests.kit.cloud import Cloud
from tests.kit.commands import eventually, run
from tests.kit.cosign import push
from tests.kit.images import busybox_layer
from tests.kit.tars import file, hard_link, symlink, tar

pytestmark = pytest.mark.privileged("podman", "runc", "busybox")
RUN = "run", "--pull=never", "--network=none", "--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"
# Neither is right in an overlay of single layers.
APP = tar(hard_link("motd", "etc/motd"), symlink("conf", "etc"), file("bulk", random.Random(0).randbytes(2_000_000)))
THROUGH_A_LINK = tar(file("conf/new", "new\n"))


@pytest.fixture
def podman(request, tmp_path, cleanup, monkeypatch, kernel_mount):
    """It has the one line in its storage.conf."""
    monkeypatch.setenv("CONTAINERS_STORAGE_CONF", str(tmp_path / "storage.conf"))
    mount = request.getfixturevalue("mount")
    state = cleanup.enter_context(tempfile.TemporaryDirectory(dir="/run"))  # It refuses a long path here.
    root = kernel_mount("-t", "tmpfs", "tmpfs")
    (tmp_path / "storage.conf").write_text(
        f'[storage]\ndriver = "overlay"\ngraphroot = "{root}"\nrunroot = "{state}"\n'
        f'[storage.options]\nadditionalimagestores = ["{mount}/podman"]\n'
    )
    flags = "--tmpdir", f"{state}/tmp", "--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none"
    command = functools.partial(
        run, "podman", *flags, env=dict(os.environ)
    )  # The variable is unset before the cleanup.
    command.root = root
    cleanup.callback(command, "rm", "--all", "--force", "--time=0")
    return command


def names(podman):
    return sorted(set(podman("images", "--format", "{{.Repository}}:{{.Tag}}").split()))


def test_every_service_is_listed_at_once_and_listing_uses_none(podman, store, image, mount):
    assert names(podman) == []
    source = image(busybox_layer(), config={"created": "2024-05-06T07:08:09.123456789Z"})
    for name in ("app:1", "ghcr.io/me/app:2", "team/My App:1.0+b", "APP:1"):
        store.import_image(source, name)
    store.import_image(image(tar(file("a")), config={"created": "2024-05-06T07:08:09Z"}), "layer:1", type="layer")
    store.import_image(image(tar(file("b"))), "localhost:5000/other:3")
    used = [each.last_used for each in store.items()]
    time.sleep(1)
    assert names(podman) == [
        "ghcr.io/me/app:2",
        "localhost/app:1",
        "localhost/team/my-app:1.0_b",
        "localhost:5000/other:3",
    ]
    (found,) = json.loads(podman("image", "inspect", "app:1"))
    assert found["Digest"] == source.entries[0]["digest"] and found["Created"].startswith("2024-05-06T07:08:09")
    assert [each.last_used for each in store.items()] == used

    lock = (mount / "podman/overlay-images/images.lock").read_bytes()
    store.remove("localhost:5000/other:3")
    assert len(names(podman)) == 3 and (mount / "podman/overlay-images/images.lock").read_bytes() != lock


def test_a_service_runs_as_its_rootfs_with_no_copy(podman, store, image):
    script = "cat /motd /etc/new; id -u; echo more >> /tmp/new; wc -c < /bulk"
    store.import_image(
        image(busybox_layer(), APP, THROUGH_A_LINK, config={"config": {"Cmd": ["sh", "-c", script], "User": "app"}}),
        "app:1",
    )
    assert podman(*RUN, "localhost/app:1") == "from the image\nnew\n1000\n2000000\n"
    assert int(run("du", "-skx", podman.root).split()[0]) < 500
    refused = subprocess.run(
        [*podman.args, "rmi", "--force", "localhost/app:1"],
        capture_output=True,
        timeout=60,
        check=False,
        **podman.keywords,
    )
    assert refused.returncode and names(podman) == ["localhost/app:1"]


def test_an_aos_service_has_its_layers_in_the_right_order(podman, cli, pki, web, tmp_path):
    cloud = Cloud(pki, tmp_path / "www", f"http://{web.host}")
    service = cloud.service("aos", 1, tar(file("etc/motd", "the service's\n")), busybox_layer())
    cli(
        "apply",
        cloud.write(cloud.status(layers=[cloud.layer("base", busybox_layer())], services=[service])),
        *pki.flags,
    )
    assert names(podman) == ["localhost/aos:1"] and podman(*RUN, "aos:1", "cat", "/etc/motd") == "the service's\n"


@pytest.mark.privileged("skopeo", "docker-registry")
def test_only_the_new_layers_of_a_derived_image_are_pulled(podman, store, image, cleanup, tmp_path):
    store.import_image(image(busybox_layer(), APP, tar(file("only in the store"))), "base:1")
    derived = image(busybox_layer(), APP, tar(file("top", "top\n"), file(".wh.bulk")))
    name = push(derived, f"{cleanup.enter_context(servers.registry(tmp_path / 'registry'))}/derived:1")
    podman("pull", "--tls-verify=false", name)
    log = (tmp_path / "registry/log").read_text()
    assert [f"GET /v2/derived/blobs/{each['digest']}" in log for each in derived.layers] == [False, False, True]
    assert podman(*RUN, name, "sh", "-c", "cat /top /motd; ls /bulk /only*; true") == "top\nfrom the image\n"
    podman("rm", "--all")
    assert "podman" in store.items()[0].holds
    podman("rmi", name)
    assert "podman" not in store.items()[0].holds


def test_the_data_of_a_container_stays_until_it_has_gone(podman, cli, store, image):
    store.import_image(image(busybox_layer(), APP), "app:1")
    podman(*RUN, "--detach", "--name", "long", "app:1", "sleep", "600")
    store.retire("app")
    assert (
        "is held (podman, open)" in cli.fails(6, "rm", "app")
        and cli.configure(updateItemTtl="1ms").json("gc")["items"] == []
    )
    store.import_image(image(tar(file("other"))), "app:1")
    store.gc()
    Path("/proc/sys/vm/drop_caches").write_text("3")
    assert podman("exec", "long", "sh", "-c", "cat /bulk | wc -c") == "2000000\n" and "long" in podman("ps")

    podman("stop", "--time=0", "long")
    store.gc()
    podman("start", "long")
    assert podman("exec", "long", "sh", "-c", "cat /bulk | wc -c") == "2000000\n"
    assert names(podman) == ["<none>:<none>", "localhost/app:1"]
    podman("rm", "--force", "--time=0", "long")
    eventually(lambda: store.gc() and store.usage().used < 1_000_000, 30)


def test_the_item_that_is_held_is_the_containers_own(podman, store, image):
    for version in "123":
        store.import_image(image(busybox_layer(), config={"config": {"Env": [f"VERSION={version}"]}}), f"app:{version}")
    podman("create", *RUN[1:], "app:2", "true")
    assert [each.version for each in store.items() if "podman" in each.holds] == ["2"]
    listed = podman.root / "overlay-layers/layers.json"
    whole = listed.read_bytes()
    listed.write_bytes(whole[:20])
    assert all("podman" in each.holds for each in store.items())
    listed.write_bytes(whole)


def test_no_odd_item_spoils_the_list(podman, store, image):
    configs = [
        *({"created": each} for each in ("2024-05-06 07:08:09", "", 5, "0001-01-01T00:00:00+01:00")),
        {"config": {"Labels": {"a": 1}, "Volumes": ["/a"], "ExposedPorts": {"80/tcp": 1}}},
        {"history": [{"created": "yesterday", "empty_layer": "no"}], "author": 7, "os.features": "a"},
    ]
    for number, config in enumerate(configs):
        store.import_image(image(busybox_layer(), config=config), f"odd:{number}")
    store.import_image(source := image(busybox_layer(), annotations={"a": 1}, schemaVersion=None), "odd:manifest")
    for name in ("a..b/app:1", "[::1]:5000/app:1", f"example.com/{'a' * 230}:1"):
        store.import_image(source, name)
    assert len(names(podman)) == len(store.items())
    assert json.loads(podman("image", "inspect", *names(podman))) and podman(*RUN, "odd:4", "echo") == "\n"
