"""Writes OCI layouts. It uses nothing of ocistore's, so that both cannot share a mistake."""

import functools
import gzip
import hashlib
import json
import os
import shutil
import subprocess
from pathlib import Path

import zstandard

from tests.kit import tars

INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"
CONFIG = "application/vnd.oci.image.config.v1+json"
LAYER = "application/vnd.oci.image.layer.v1.tar"
HOST = {"x86_64": "amd64", "aarch64": "arm64"}.get(os.uname().machine, os.uname().machine)

CODECS = {"": bytes, "+gzip": functools.partial(gzip.compress, compresslevel=1, mtime=0), "+zstd": zstandard.compress}


def digest(data):
    return "sha256:" + hashlib.sha256(data).hexdigest()


class Layout:
    def __init__(self, path):
        self.path = Path(path)
        (self.path / "blobs/sha256").mkdir(parents=True)
        (self.path / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
        self.entries = []

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def file(self, descriptor):
        return self.path / "blobs/sha256" / descriptor["digest"][7:]

    def read(self, descriptor):
        return json.loads(self.file(descriptor).read_bytes())

    def blob(self, media_type, content, **extra):
        data = content if isinstance(content, bytes) else json.dumps(content, indent=1).encode()
        descriptor = {"mediaType": media_type, "digest": digest(data), "size": len(data), **extra}
        self.file(descriptor).write_bytes(data)
        return descriptor

    def manifest(self, *layers, codec="+gzip", config=None, item_config=None, blobs=None, **extra):
        """`layers` are tars. `config` is laid over the image config; `blobs` stands in for the layers' descriptors."""
        rootfs = {"type": "layers", "diff_ids": list(map(digest, layers))}
        document = {
            "schemaVersion": 2,
            "mediaType": MANIFEST,
            "config": self.blob(CONFIG, {"os": "linux", "architecture": HOST, "rootfs": rootfs} | (config or {})),
            "layers": blobs or [self.blob(LAYER + codec, CODECS[codec](layer)) for layer in layers],
        }
        if item_config is not None:
            document["aosItemConfig"] = self.blob("application/vnd.aos.service.config.v1+json", item_config)
        return self.blob(MANIFEST, document | extra)

    def for_platform(self, platform, *layers, **options):
        fields = dict(zip(("os", "architecture", "variant"), platform.split("/"), strict=False))
        layers = layers or [tars.tar(tars.file("platform", platform))]
        return self.manifest(*layers, config=fields, **options) | {"platform": fields}

    def index(self, *entries):
        return self.blob(INDEX, {"schemaVersion": 2, "mediaType": INDEX, "manifests": entries})

    def tag(self, descriptor, tag="1"):
        self.entries.append(descriptor | ({"annotations": {"org.opencontainers.image.ref.name": tag}} if tag else {}))
        (self.path / "index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": self.entries}))
        return self

    @property
    def layers(self):
        """The descriptors of the first image's layers."""
        return self.read(self.entries[0])["layers"]


@functools.cache
def busybox_layer():
    """A real root filesystem, from this machine's static busybox."""
    program = shutil.which("busybox")
    applets = set(subprocess.check_output([program, "--list"], text=True).split()) - {"busybox"}
    return tars.tar(
        *map(tars.directory, (".", "bin", "etc")),
        tars.directory("tmp", 0o1777),
        tars.file("bin/busybox", Path(program).read_bytes(), 0o755),
        *(tars.symlink(f"bin/{applet}", "busybox") for applet in sorted(applets)),
        tars.file("etc/passwd", "root:x:0:0::/root:/bin/sh\napp:x:1000:1001::/home/app:/bin/sh\n"),
        tars.file("etc/group", "root:x:0:\napp:x:1001:\nvideo:x:44:app\n"),
        tars.file("etc/motd", "from the image\n"),
    )
