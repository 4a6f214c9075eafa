"""What we export, as other tools read it."""

import gzip
import json
import os

import pytest

import ocistore
from tests.kit.cases import CASES
from tests.kit.commands import Cli, run
from tests.kit.firmware import RAW, component, squash, write_tree
from tests.kit.images import HOST, busybox_layer
from tests.kit.objects import replace_object
from tests.kit.snapshot import snapshot, without_directory_times
from tests.kit.tars import file, tar

KINDS = pytest.mark.parametrize("kind", ["oci", "oci-archive", "docker-archive"])


@pytest.fixture
def two_platforms(layout):
    images = (layout.for_platform(name, item_config={"hostname": name}) for name in (f"linux/{HOST}", "linux/riscv64"))
    return layout.tag(layout.index(*images))


@KINDS
def test_with_kept_blobs_every_digest_is_the_original(kind, cli, two_platforms, tmp_path):
    cli("import", two_platforms, "app:1", "--all-platforms", "--keep-blobs")
    assert cli.attempt("export", "app", f"{kind}:{tmp_path}/out").stderr == b""
    other = Cli(tmp_path / "other")
    other("import", f"{kind}:{tmp_path}/out", "app:1", "--all-platforms", "--keep-blobs")
    there, here = other.json("inspect", "app"), cli.json("inspect", "app")
    assert (there["digest"], there["images"]) == (two_platforms.entries[0]["digest"], here["images"])


@KINDS
def test_rebuilt_layers_keep_their_diff_ids_and_configs(kind, cli, two_platforms, tmp_path):
    cli("import", two_platforms, "app:1", "--all-platforms")
    assert b"the manifest's digest changed" in cli.attempt("export", "app", f"{kind}:{tmp_path}/out").stderr
    other = Cli(tmp_path / "other")
    other("import", tmp_path / "out", "app:1", "--all-platforms")
    there, here = (
        [
            (each["platform"], each["contentDigest"], each["imageConfig"], each["itemConfig"])
            for each in side.json("inspect", "app")["images"]
        ]
        for side in (other, cli)
    )
    assert there == here and len(here) == 2


@pytest.mark.privileged("umoci")
def test_umoci_unpacks_our_layout_to_the_same_tree(cli, image, mount, tmp_path):
    cli("import", image(*CASES["attributes"].tars, tar(file(".wh.early")), codec="+zstd"), "app:1+build")
    cli("import", image(tar(file("other"))), "other:2")
    for item in ("app", "other", "app"):
        cli("export", item, f"oci:{tmp_path}/out")
    assert run("umoci", "ls", "--layout", tmp_path / "out").split() == ["2", "1_build"]
    run("umoci", "raw", "unpack", "--image", f"{tmp_path}/out:1_build", tmp_path / "tree")
    ours, theirs = (
        without_directory_times(snapshot(path)) for path in (mount / "items/app/1+build/rootfs", tmp_path / "tree")
    )
    assert ours == theirs


@pytest.mark.privileged("podman", "skopeo", "busybox")
@pytest.mark.parametrize("kind", ["oci-archive", "docker-archive"])
def test_podman_and_skopeo_load_our_archives(kind, cli, image, podman, mount, tmp_path):
    cli("import", image(busybox_layer(), tar(file("etc/motd", "upper\n")), item_config={}), "app:1")
    (tmp_path / "out.tar").write_bytes(cli.attempt("export", "app", f"{kind}:-:example.test/app:1").stdout)
    assert "example.test/app:1" in podman("load", "--input", tmp_path / "out.tar")
    theirs = podman("image", "mount", "example.test/app:1").strip()
    contents = [
        {path: fact.content for path, fact in snapshot(root).items()} for root in (theirs, mount / "items/app/1/rootfs")
    ]
    podman("image", "umount", "example.test/app:1")
    assert contents[0] == contents[1]
    run("skopeo", "copy", f"{kind}:{tmp_path}/out.tar", f"dir:{tmp_path}/copy")
    assert len(json.loads((tmp_path / "copy/manifest.json").read_text())["layers"]) == 2


@pytest.mark.needs("mksquashfs")
def test_firmware_that_is_no_longer_a_blob_is_packed_again(store, layout, tmp_path):
    store.import_image(component(layout, RAW, gzip.compress(b"boot" * 999)), "boot:1")
    for number in "12":
        store.import_image(squash(write_tree(tmp_path / number, {"same": "s", "version": number})), f"os:{number}")
    store.delta("os:1", "os:2", tmp_path / "delta")
    store.import_image(tmp_path / "delta", "patched:2")
    for name in ("boot", "patched"):
        store.export(name, f"oci:{tmp_path}/out:{name}")
        assert store.import_image(f"oci:{tmp_path}/out:{name}", f"again:{name}").type == "component"
    assert store.diff("again:patched", "os:2") == []
    assert store.inspect("again:boot").images[0].content_digest == store.inspect("boot").images[0].content_digest


def test_damage_and_a_foreign_directory_stop_an_export(store, image, tmp_path):
    store.import_image(image(tar(file("a", "x"))), "app:1")
    with pytest.raises(ocistore.StateError, match="not an OCI layout"):
        store.export("app", f"oci:{write_tree(tmp_path / 'mine', {'file': ''})}")
    replace_object(store.root, b"x", b"y")
    with pytest.raises(ocistore.IntegrityError, match="store is damaged"):
        store.export("app", f"oci-archive:{tmp_path}/out")
    assert not (tmp_path / "out").exists() and os.listdir(tmp_path / "mine") == ["file"]


@pytest.mark.privileged("mkfs.ext4")
def test_an_export_needs_no_room_for_its_layers(cli, image, disk, tmp_path):
    cli.configure(downloadPath=str(disk(4)))("import", image(tar(file("a", os.urandom(5_000_000)))), "app:1")
    cli("export", "app", f"oci-archive:{tmp_path}/out")
    assert cli("import", tmp_path / "out", "again:1").startswith("Installed")
