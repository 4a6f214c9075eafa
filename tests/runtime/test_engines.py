"""The rootfs of a bundle, on both engines, and what holds its item."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from ocistore import StateError
from ocistore.linux import mounts
from ocistore.runtime import kernel_engine
from tests.kit.cases import CASES
from tests.kit.commands import Cli, eventually, next_line, overwrite, run
from tests.kit.firmware import write_tree
from tests.kit.objects import object_path
from tests.kit.snapshot import outline, snapshot, stored_files
from tests.kit.tars import device, directory, file, symlink, tar

pytestmark = pytest.mark.privileged("runc", "busybox", "fsck.erofs")
ENGINES = pytest.mark.parametrize("engine", ["kernel", "fuse"])
AWKWARD = tar(
    *(file(f"large/{'n' * (n % 200)}{n}", str(n)) for n in range(900)),
    *(file(f"exactly-a-block/{n:0254}") for n in range(15)),
    file("exactly-a-block/" + "x" * 67),
    *(file(f"before-the-dots/{name}") for name in ("!", "-", ".a", "~")),
    *(symlink(f"links/{length}", "x" * length) for length in (1, 2800, 2900, 4095)),
    file("xattrs", "x", xattrs={"user.large": b"v" * 9000, "trusted.own": b"", "security.selinux": b"label"}),
    file("long", bytes(range(256)) * 5000),
)


def visible(root):
    """An overlay does not count the links of its root."""
    facts = snapshot(root)
    return facts | {".": facts["."]._replace(links=0)}


def metadata_images(store):
    return list(Path(store.root, "erofs/sha256").iterdir())


@pytest.mark.parametrize("name", [*CASES, "awkward"])
def test_both_engines_give_the_mounts_tree(name, store, image, mount, tmp_path, cleanup, monkeypatch):
    store.import_image(image(*(CASES[name].tars if name in CASES else [AWKWARD])), "case:1")
    for engine in ("kernel", "fuse"):
        assert store.prepare("case", tmp_path / engine, engine=engine).engine == engine
        cleanup.callback(store.release, tmp_path / engine)
        assert visible(tmp_path / engine / "rootfs") == visible(mount / "items/case/1/rootfs")
    (erofs,) = metadata_images(store)
    run("fsck.erofs", "--extract", erofs)
    monkeypatch.setattr(kernel_engine, "has_data_only_layers", lambda: False)
    store.prepare("case", tmp_path / "masked", engine="kernel")
    cleanup.callback(store.release, tmp_path / "masked")
    assert visible(tmp_path / "masked/rootfs") == visible(mount / "items/case/1/rootfs")
    (masking,) = set(metadata_images(store)) - {erofs}
    run("fsck.erofs", "--extract", masking)


@ENGINES
def test_an_image_cannot_steer_the_overlay(engine, store, image, prepare):
    store.import_image(image(tar(file("secret", "of another image"), file("own", "sixteen bytes .."))), "other:1")
    victim = object_path("/", b"of another image").relative_to("/objects")
    steering = {"trusted.overlay.redirect": f"/{victim}".encode(), "trusted.overlay.metacopy": b""}
    layer = tar(
        directory(".", xattrs={"trusted.overlay.opaque": b"x"}),
        file("empty", xattrs=steering),
        file("own", "sixteen bytes ..", xattrs=steering),
        file("marked", xattrs={"trusted.overlay.whiteout": b"y"}),
        device("zero", 0, 0),
    )
    store.import_image(image(layer), "evil:1")
    bundle, _ = prepare("evil", "--engine", engine)
    assert outline(bundle / "rootfs") == {"empty": "", "own": "sixteen bytes ..", "marked": ""}


@ENGINES
def test_writes_are_thrown_away_and_read_only_has_none(engine, cli, service, prepare):
    links = tar(directory("var"), symlink("work", "/../var"))
    service(links, config={"WorkingDir": "/work/here"}, quotas={"stateLimit": 10})
    script = "cat /etc/motd; echo more >> /etc/motd && echo written; touch /tmp/x; pwd -P"
    for _ in range(2):
        assert cli("run", "app", "--engine", engine, "--", "sh", "-c", script) == "from the image\nwritten\n/var/here\n"
    assert (
        cli("run", "app", "--engine", engine, "--read-only", "--", "sh", "-c", script) == "from the image\n/var/here\n"
    )
    bundle, _ = prepare("app", "--engine", engine, "--read-only")
    with pytest.raises(OSError, match="Read-only"):
        (bundle / "rootfs/new").touch()


@ENGINES
def test_paths_stay_text_in_mount_options(engine, image, tmp_path):
    cli = Cli(tmp_path / 'st,upperdir=o:r\\e "')
    cli("import", image(tar(file("a", "x"))), "a/b,c:1")
    bundle = tmp_path / "bun,d:le \\"
    cli("prepare", "a/b,c", bundle, "--engine", engine)
    assert outline(bundle / "rootfs") == {"a": "x"} and bundle.stat().st_mode & 0o777 == 0o700
    cli("release", bundle)
    assert not bundle.exists() and not [entry for entry in mounts.mount_table() if str(tmp_path) in entry.point]


def test_the_metadata_image_is_made_once_mended_and_collected(store, service, tmp_path):
    service(version="1")
    service(version="2", hostname="same-tree")
    inodes = []
    for item in ("app:1", "app:2"):
        before = store.usage().used
        store.prepare(item, tmp_path / "bundle")
        store.release(tmp_path / "bundle")
        inodes += [(path.stat().st_ino, store.usage().used > before) for path in metadata_images(store)]
    assert inodes == [(inodes[0][0], True), (inodes[0][0], False)]
    (erofs,) = metadata_images(store)
    sound = erofs.read_bytes()
    overwrite(erofs, sound[:2000] + b"rot" + sound[2003:])
    assert store.run("app:1", ["true"], engine="kernel") == 0 and erofs.read_bytes() == sound
    store.remove("app:1")
    assert metadata_images(store) == [erofs]
    store.remove("app:2")
    assert stored_files(store.root) == set()


def test_auto_falls_back_to_fuse_and_says_so(cli, image, tmp_path):
    cli("import", image(tar(file("a", "x", xattrs={"user.too-large": bytes(65536)}))), "app:1")
    assert "--engine fuse" in cli.fails(1, "prepare", "app", tmp_path / "bundle", "--engine", "kernel")
    result = cli.attempt("prepare", "app", tmp_path / "bundle")
    assert b"using the FUSE engine" in result.stderr and (tmp_path / "bundle/rootfs/a").read_text() == "x"
    cli("release", tmp_path / "bundle")


def test_a_kernel_rootfs_that_mounts_but_cannot_be_read_is_not_handed_out(cli, image, tmp_path):
    cli.configure(compression="none")("import", image(tar(file("d/a", "x"))), "app:1")
    object_path(cli.root, b"x").rename(tmp_path / "x")
    object_path(cli.root, b"x").symlink_to(tmp_path / "x")  # It is whole for us, and overlayfs does not follow it.
    assert "the kernel engine failed" in cli.fails(1, "prepare", "app", tmp_path / "bundle", "--engine", "kernel")
    assert not (tmp_path / "bundle").exists()


def test_a_hold_lasts_until_release_or_until_its_mount_is_gone(cli, store, service, prepare):
    service()
    bundle, _ = prepare("app")
    assert store.inspect("app").holds == ("prepared",)
    assert "release" in cli.fails(6, "rm", "app") and "already" in cli.fails(6, "prepare", "app", bundle)
    run("umount", "--recursive", bundle / "rootfs", bundle / ".ocistore")
    eventually(lambda: store.inspect("app").holds == ())
    prepare("app", name=bundle.name)
    cli("release", bundle)
    assert store.inspect("app").holds == () and "not a bundle" in cli.fails(3, "release", bundle)


def test_a_directory_with_other_content_is_left_alone(cli, service, tmp_path):
    service()
    write_tree(tmp_path / "mine", {"config.json": "mine", ".ocistore": None})
    assert "not empty" in cli.fails(6, "prepare", "app", tmp_path / "mine")
    cli.fails(3, "release", tmp_path / "mine")
    assert outline(tmp_path / "mine") == {"config.json": "mine", ".ocistore": "/"}


def test_a_bundle_that_was_moved_is_released_where_it_is(cli, service, tmp_path):
    service()
    (tmp_path / "first").mkdir()
    cli("prepare", "app", tmp_path / "first")
    (tmp_path / "first").rename(tmp_path / "second")
    assert "second/rootfs" in cli.fails(6, "release", tmp_path / "first")
    cli("release", tmp_path / "second")
    assert os.listdir(tmp_path / "second") == [] and cli.json("ls")[0]["holds"] == []


def test_a_kernel_container_needs_no_process_of_ours_and_outlives_its_items_name_and_gc(cli, store, service, tmp_path):
    service(tar(file("late", "read after it all\n")))
    script = "echo ready; read go; cat /late"
    with cli.start(
        "run", "app", "--engine", "kernel", "--", "sh", "-c", script, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        assert next_line(process.stdout) == b"ready\n"
        process.send_signal(signal.SIGSTOP)
        (bundle,) = (tmp_path / "run").iterdir()
        with pytest.raises(StateError, match="a container is running"):
            store.release(bundle)
        cli.configure(updateItemTtl=0)("gc")
        service()
        cli("gc")
        os.write(process.stdin.fileno(), b"\n")
        assert next_line(process.stdout) == b"read after it all\n"
        process.send_signal(signal.SIGCONT)
    assert not bundle.exists()


@pytest.mark.parametrize("is_of_the_first_release", [False, True])
def test_a_bundle_that_is_out_of_sight_keeps_its_item(
    is_of_the_first_release, cli, store, service, tmp_path, monkeypatch, cleanup
):
    service(quotas={"stateLimit": 100})
    if is_of_the_first_release:  # Its mounts' names do not say where they were made.
        monkeypatch.setattr("ocistore.runtime.bundle.new_mount_source", lambda *_: f"ocistore-{os.urandom(8).hex()}")
    store.prepare("app", bundle := tmp_path / "bundle")
    cleanup.callback(store.release, bundle)

    def elsewhere(*arguments):
        """In pid and mount namespaces that have none of the bundle's mounts."""
        script = 'umount --lazy "$0/rootfs" "$0/.ocistore" && exec "$@"'
        unshare = "unshare", "--mount-proc", "--pid", "--fork", "sh", "-c", script, bundle
        return subprocess.run([*unshare, *cli.command(*arguments)], capture_output=True, timeout=60, check=False)

    cli.configure(updateItemTtl=0)
    refused = ["rm", "app"], ["release", bundle], ["prepare", "app", bundle], ["run", "app", "--", "true"]
    assert [elsewhere(*command).returncode for command in (["gc"], *refused)] == [0, 6, 6, 6, 6]
    assert (
        store.inspect("app").holds == ("prepared",) and (bundle / "rootfs/etc/motd").read_text() == "from the image\n"
    )


def test_a_bundle_lapses_once_its_namespaces_can_be_seen_to_have_ended(cli, store, service, tmp_path):
    service()
    script = '"$@" prepare app "$0" && umount --lazy "$0/rootfs" "$0/.ocistore" && "$@" rm app'
    run("unshare", "--mount-proc", "--pid", "--fork", "sh", "-c", script, tmp_path / "bundle", *cli.command())
    assert store.items() == []


def test_a_bundle_in_a_namespace_with_no_process_keeps_its_item(cli, store, service, kernel_mount, tmp_path):
    service()
    namespace = kernel_mount("-t", "tmpfs", "tmpfs") / "namespace"
    namespace.touch()
    # The kernel pins only a namespace that is newer than ours, and counts that for each processor apart.
    pinning = "unshare", f"--mount={namespace}", *cli.command("prepare", "app", tmp_path / "bundle")
    eventually(lambda: not subprocess.run(pinning, capture_output=True, check=False).returncode)
    assert store.inspect("app").holds == ("prepared",)
    run("umount", namespace)
    assert store.inspect("app").holds == ()
