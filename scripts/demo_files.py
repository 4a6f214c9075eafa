"""The files that scripts/demo needs: a small real image, and the process for runc's config.json."""

import gzip
import io
import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.platform import Platform

GREETING = 'echo "Hello from a container on $(uname -m)"; ls /; echo "Writing works too" > /note; cat /note'


def image(directory: str, script: str = GREETING) -> None:
    busybox = shutil.which("busybox") or sys.exit("busybox is missing; run scripts/setup")
    layer = io.BytesIO()
    with tarfile.open(fileobj=layer, mode="w") as tar:
        tar.add(Path(busybox).resolve(), "bin/busybox")
        for applet in set(subprocess.check_output([busybox, "--list"], text=True).split()) - {"busybox"}:
            link = tarfile.TarInfo(f"bin/{applet}")
            link.type, link.linkname = tarfile.SYMTYPE, "busybox"
            tar.addfile(link)

    def blob(media_type: str, data: bytes) -> oci.Descriptor:
        path = Path(directory, "blobs/sha256", Digest.of(data).hex)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return oci.Descriptor.of(media_type, data)

    config = {
        "os": "linux",
        "architecture": Platform.host().architecture,
        "config": {"Cmd": ["/bin/sh", "-c", script]},
        "rootfs": {"type": "layers", "diff_ids": [Digest.of(layer.getvalue())]},
    }
    layers = (blob(f"{oci.LAYER}+gzip", gzip.compress(layer.getvalue())),)
    manifest = oci.Manifest(blob(oci.CONFIG, json.dumps(config).encode()), layers)
    Path(directory, "index.json").write_bytes(oci.index_bytes([blob(oci.MANIFEST, manifest.to_bytes())]))
    Path(directory, "oci-layout").write_text('{"imageLayoutVersion":"1.0.0"}')


def process(runtime_config: str, image_config: str, *command: str) -> None:
    image = oci.ImageConfig.parse(Path(image_config).read_bytes())
    config = json.loads(Path(runtime_config).read_bytes())
    own = [*image.entrypoint, *image.cmd]
    # With no input a bare shell would end without a word.
    silent = not own or (len(own) == 1 and own[0].endswith("sh"))
    config["process"]["args"] = list(command) or (["/bin/sh", "-c", GREETING] if silent else own)
    config["process"]["env"] += image.env
    config["process"] |= {"terminal": False, "cwd": image.working_dir or "/"}
    config["root"]["readonly"] = False
    Path(runtime_config).write_text(json.dumps(config))


if __name__ == "__main__":
    {"image": image, "process": process}[sys.argv[1]](*sys.argv[2:])
