"""Services that are a few files over the node's own system."""

import os

import pytest

from tests.kit.tars import file, symlink, tar

pytestmark = pytest.mark.privileged("runc")

AOSCORE = ["bin", "sbin", "lib", "lib64", "usr"]
SCRIPT = """#!/bin/sh
cat /lib/mine /usr/share/mine; ls -d /etc/shadow /root /home 2>/dev/null
touch /usr/new-in-container 2>/dev/null && echo writable || true
"""


@pytest.fixture
def thin(store, image):
    def install(*members, **options):
        own = tar(file("app/run", SCRIPT, 0o755), file("lib/mine", "lib\n"), file("usr/share/mine", "usr\n"), *members)
        return store.import_image(image(own, config={"config": {"Cmd": ["/app/run"]}}, **options), "app:1")

    return install


@pytest.mark.parametrize("flags", [(), ("--read-only",), ("--engine", "fuse")])
def test_it_runs_over_what_host_binds_allows_with_its_own_files_on_top(cli, thin, flags):
    thin(file("usr/bin/yes", "mine\n"), item_config={})
    cli.configure(runtimes=[{"type": "runc", "config": {"hostBinds": AOSCORE}}])
    assert cli("run", "app", *flags) == "lib\nusr\n" + "writable\n" * ("--read-only" not in flags)
    assert not os.path.exists("/usr/new-in-container")
    assert cli("run", "app", *flags, "--", "cat", "/usr/bin/yes") == "mine\n"


@pytest.mark.parametrize(
    ("binds", "options"),
    [(None, {"item_config": {}}), (AOSCORE, {}), (AOSCORE, {"item_config": {"baseLayerIsNodeRootfs": False}})],
    ids=["the node does not allow it", "a plain image", "the item stands alone"],
)
def test_otherwise_it_has_only_its_image(cli, thin, binds, options):
    thin(**options)
    assert "lacks its interpreter" in cli.configure(hostBinds=binds).fails(126, "run", "app")


def test_an_image_s_symlink_chooses_nothing_of_the_node(cli, thin):
    thin(symlink("sbin", "../../root"), symlink("lib64", "/lib/../lib64.real"), item_config={})
    listed = cli.configure(hostBinds=AOSCORE)("run", "app", "--", "ls", "-A", "/root").split()
    assert sorted(listed) == sorted(os.listdir("/sbin"))


@pytest.mark.parametrize("flags", [(), ("--read-only",)])
def test_a_working_directory_and_a_volume_may_lie_in_what_the_node_gives(cli, store, image, tmp_path, flags):
    store.import_image(image(tar(file("app/data", "")), item_config={}), "app:1")
    (tmp_path / "given").write_text("given\n")
    places = "-w", "/usr/src/app", "-v", f"{tmp_path}/given:/usr/share/app/given"
    said = cli.configure(hostBinds=AOSCORE)(
        "run", "app", *flags, *places, "--", "sh", "-c", "pwd; cat ../../share/app/*"
    )
    assert said == "/usr/src/app\ngiven\n"
