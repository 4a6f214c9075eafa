"""Other tools' containers, run from the mount."""

import json
import os

import pytest

from tests.kit.commands import run
from tests.kit.images import busybox_layer

SCRIPT = "cat /etc/motd; echo written >> /etc/motd; rm /bin/vi; cat /etc/motd"
OUTPUT = "from the image\nfrom the image\nwritten\n"


@pytest.fixture
def rootfs(store, image, mount):
    store.import_image(image(busybox_layer()), "busybox:1")
    return mount / "items/busybox/1/rootfs"


@pytest.mark.privileged("runc", "busybox")
def test_runc_runs_over_an_overlay_and_writes_to_a_lower_file(rootfs, overlay, tmp_path):
    run("runc", "spec", "--bundle", tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    config["root"] = {"path": str(overlay(rootfs))}
    config["process"] |= {"terminal": False, "args": ["sh", "-c", SCRIPT]}
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert (
        run("runc", "--root", tmp_path / "runc", "run", "--bundle", tmp_path, f"test-{os.getpid()}", input=b"")
        == OUTPUT
    )
    assert (rootfs / "etc/motd").read_text() == "from the image\n" and (rootfs / "bin/vi").exists()


@pytest.mark.privileged("podman", "runc", "busybox")
def test_podman_runs_the_rootfs(rootfs, podman):
    flags = "--rm", "--network=none", "--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"
    assert podman("run", *flags, "--rootfs", f"{rootfs}:O", "/bin/sh", "-c", SCRIPT) == OUTPUT
