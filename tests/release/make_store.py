"""Writes the sample store of the present format. Run it once for each new format, as: FILE.tar.gz"""

import gzip
import json
import random
import sys
import tempfile
from pathlib import Path

import ocistore
from tests.kit.commands import run
from tests.kit.firmware import DELETED, RAW, component, prose, squash, write_tree
from tests.kit.images import Layout
from tests.kit.tars import file, hard_link, symlink, tar

LARGE = b"start" * 30_000 + bytes(300_000) + b"end"


def fill(store, builder, work):
    base = tar(
        file("etc/motd", "hello", xattrs={"user.k": b"v"}), hard_link("again", "etc/motd"), symlink("link", "etc")
    )
    for version in "12":
        layout = Layout(work / f"app{version}")
        layers = base, tar(file("app", prose(0, 2000) + version.encode(), 0o4755))
        builder.import_image(layout.tag(layout.manifest(*layers, item_config={"hostname": "edge"})), f"app:{version}")
        builder.import_image(
            squash(write_tree(work / f"os{version}", {"same": "s", "version": version})), f"os:{version}"
        )
    store.import_image(work / "app1", "app:1", keep_blobs=True)
    store.import_image(work / "os1.squashfs", "os:1")
    for name in ("app", "os"):
        store.import_image(builder.delta(f"{name}:1", f"{name}:2", work / "delta").destination)
    store.import_image(squash(write_tree(work / "os3", {"same": DELETED, "new": "n"})), "os:3", base="os:2")
    store.import_image(component(Layout(work / "boot"), RAW, gzip.compress(b"raw image")), "boot:1")
    store.pin("app:2")
    store.retire("app:1")
    store.prepare("app:2", work / "bundle")
    store.release(work / "bundle")
    desired = {
        "items": [
            {"item": {"id": "os", "type": "component"}, "version": "1", "indexDigest": store.inspect("os:1").digest}
        ]
    }
    (work / "desired.json").write_text(json.dumps(desired))
    store.apply(work / "desired.json")


def add_a_punched_pack(root, work):
    """It is of zstd, and has a file of several blocks, one with a hole, and a dead one."""
    (work / "settings.json").write_text(json.dumps({"compression": "zstd"}))
    kept = file("large", LARGE), file("small", "small")
    with ocistore.Store(root, config=work / "settings.json") as store:
        for version, files in (("1", (file("dead", random.Random(0).randbytes(140_000)), *kept)), ("2", kept)):
            layout = Layout(work / f"data{version}")
            store.import_image(layout.tag(layout.manifest(tar(*files))), f"data:{version}")
        store.remove("data:1")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        with ocistore.Store(f"{name}/store") as store, ocistore.Store(f"{name}/builder") as builder:
            fill(store, builder, Path(name))
        add_a_punched_pack(f"{name}/store", Path(name))
        run("tar", "--sparse", "--sort=name", "--numeric-owner", "-czf", sys.argv[1], "-C", name, "store", "delta")
