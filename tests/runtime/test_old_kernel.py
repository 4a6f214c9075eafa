"""The kernel engine under Debian 12's own kernel, which has no data-only layers."""

import json
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.kit import qemu
from tests.kit.cases import CASES
from tests.kit.firmware import DELETED, every_kind, prose, squash, write_tree
from tests.kit.images import Layout, busybox_layer
from tests.kit.snapshot import snapshot
from tests.kit.tars import file, tar

pytestmark = [
    pytest.mark.skipif(os.uname().machine != "x86_64", reason="the guest runs this machine's own programs, as x86-64"),
    pytest.mark.privileged("qemu-system-x86_64", "cpio", "modprobe", "busybox", "runc", "mksquashfs"),
    pytest.mark.needs_file(qemu.KERNEL),
]


def test_run_takes_the_kernel_engine_by_itself_and_gets_the_right_tree(store, mount, tmp_path):
    sources, top = tmp_path / "sources", Path(__file__).parents[2]
    packed = [busybox_layer(), *CASES["attributes"].tars]
    second = tar(file("ab/own", "the image's own\n"), file("prose", prose(0, 300_000)))
    images = {
        "base": [*packed, tar(file("punched-out", prose(1, 300_000)))],
        "middle": [second],
        "app": [*packed, second, tar(file("plain", "plain"), file("00", "named as a shard"))],
    }
    for name, layers in images.items():
        (layout := Layout(sources / name)).tag(layout.manifest(*layers))
    store.import_image(sources / "app", "app:1")
    store.import_image(squash(every_kind(sources / "os")), "os:1")
    store.import_image(
        squash(write_tree(sources / "increment", {"small": "new", "large": DELETED})), "os:2", base="os:1"
    )

    guest = shlex.join([sys.executable, "-B", "-m", "tests.runtime.old_kernel_guest", str(sources)])
    script = f"export PATH={shlex.quote(os.environ['PATH'])}; cd {shlex.quote(str(top))}; {guest}"
    output = qemu.boot(tmp_path, script, shared=sorted({top, sources, Path(sys.prefix), Path(sys.base_prefix)}))

    assert "trees: " in output and "FUSE" not in output, output
    trees, _, rest = output.partition("trees: ")[2].partition("\n")
    for item, (engine, tree) in json.loads(trees).items():
        facts = snapshot(mount / "items" / item.replace(":", "/") / "rootfs")
        facts.pop("zero-device", None)
        facts["."] = facts["."]._replace(links=1)
        assert engine == "kernel" and tree == json.loads(json.dumps(facts, default=bytes.hex))
    assert re.fullmatch(
        "metacopy=on\nthe image's own\nfrom the image\nwritten\n"
        "the image's own\nlost.found\nstore\ntouch: /x: Read-only file system\n"
        r"kernel: 6\.1\.\S+ loop devices: 0\nexit 0\n",
        rest,
    ), rest
