"""What `test_old_kernel.py` runs in the guest. It is one process, since starting Python there takes seconds."""

import json
import os
import sys
from pathlib import Path

import ocistore
from tests.kit.snapshot import snapshot


class Notes(ocistore.Progress):
    def note(self, message):
        print("note:", message, flush=True)


def store(compression):
    Path("/run/settings.json").write_text(json.dumps({"compression": compression}))
    return ocistore.Store("/disk/store", config="/run/settings.json", progress=Notes())


def main(sources):
    store("lz4").import_image(sources / "base", "base:1")
    store("zstd").import_image(sources / "middle", "middle:1")
    store("none").import_image(sources / "app", "app:1")
    ours = store("lz4")
    ours.import_image(sources / "os.squashfs", "os:1")
    ours.import_image(sources / "increment.squashfs", "os:2", base="os:1")
    ours.remove("base", "middle")
    trees = {}
    for item in ("app:1", "os:2"):
        engine = ours.prepare(item, "/run/bundle").engine
        trees[item] = engine, snapshot("/run/bundle/rootfs")
        ours.release("/run/bundle")
    print("trees:", json.dumps(trees, default=bytes.hex), flush=True)
    script = "grep ' / ' /proc/mounts | grep -o metacopy=on; cat /ab/own /etc/motd; echo x >> /etc/motd && echo written"
    ours.run("app", ["sh", "-c", script])
    ours.run("app", ["sh", "-c", "cat /ab/own; ls -A /db; touch /x"], read_only=True, volumes=["/disk:/db"])
    print("kernel:", os.uname().release, "loop devices:", len(list(Path("/sys/block").glob("loop*/loop"))))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
