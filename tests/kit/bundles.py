"""Deployment bundles, made by AosEdge's own aos-signer."""

import os

from tests.kit.commands import run
from tests.kit.firmware import FULL, write_tree
from tests.kit.images import HOST, busybox_layer

SERVICE = f"""
  - identity: {{type: service, codename: hello}}
    version: 1.0.0
    sourceFolder: hello
    images:
      - {{sourceFolder: native, archInfo: {{architecture: {HOST}}}, env: [WHO=image], cmd: "/bin/sh 'greet them.sh'"}}
      - {{sourceFolder: other, archInfo: {{architecture: riscv64}}, cmd: /other}}
    configuration:
      env: [WHO=item, GREETING=hello]
      workingDir: /app
      hostname: edge
      state: {{filename: first.dat, required: true}}
      allowedConnections: [peer/80/tcp]
      quotas: {{cpuLimit: 5000, ramLimit: 64MiB, stateLimit: 10K, uploadSpeedLimit: 10K}}
    dependencies:
      - {{identity: {{type: layer, codename: busybox}}, versions: ">=1.0.0,<2.0.0"}}
"""
LAYER = f"""
  - identity: {{type: layer, codename: busybox}}
    version: 1.35.0
    images: [{{path: busybox.tar, archInfo: {{architecture: {HOST}}}}}]
"""
COMPONENT = f"""
  - identity: {{type: component, codename: rootfs}}
    version: 5.0.0
    images: [{{path: tree.squashfs, mediaType: {FULL}, archInfo: {{architecture: {HOST}}}}}]
"""


class Project:
    """A developer's directory, with the files that the items above name."""

    def __init__(self, directory, credential):
        files = {
            "hello/native/app/greet them.sh": "echo $GREETING $WHO $(hostname) $(cat /state.dat)",
            "hello/other/other": "",
            "hello/first.dat": "first state",
            "busybox.tar": busybox_layer(),
        }
        self.path, self.credential = write_tree(directory / "project", files), credential

    def sign(self, *items):
        head = f"schemaVersion: 2\npublish: {{tlsKey: {self.credential}}}\nitems:"
        (self.path / "config.yaml").write_text(head + "".join(items))
        self.signer("sign", "--skip-check-version")
        return self.path / "batch.tar.gz"

    def signer(self, *arguments, **variables):
        return run(
            "aos-signer", *arguments, cwd=self.path, env=os.environ | {"HOME": str(self.path.parent)} | variables
        )
