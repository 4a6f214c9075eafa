"""The JSON documents of an image, with its signatures and its wrapped keys."""

import base64
import json

import ocistore
from ocistore.crypto.ocicrypt import load_decryption_keys, unwrap
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.item_config import ItemConfig
from ocistore.spec.policy import Origin, load_policy
from ocistore.spec.reference import Reference
from ocistore.spec.signatures import Signature, carried, payload_for, read_carried
from tests.kit import keys
from tests.kit.commands import run
from tests.kit.images import Layout
from tests.kit.tars import file, tar

PREFIX = "org.opencontainers.image.enc."
CONFIG = {
    "created": "2025-01-01T00:00:00Z",
    "variant": "v8",
    "config": {
        "User": "1:2",
        "Env": ["A=b"],
        "Cmd": ["sh"],
        "ExposedPorts": {"80/tcp": {}},
        "Volumes": {"/data": {}},
        "Labels": {"a": "b"},
        "StopSignal": "SIGINT",
        "Healthcheck": {"Test": ["CMD", "true"], "Interval": 10**9},
    },
}
ITEM_CONFIG = {
    "hostname": "app",
    "runtimes": ["runc"],
    "offlineTTL": "P1D",
    "resources": ["gpu"],
    "sysctl": {"a.b": "1"},
    "quotas": {"cpuDmipsLimit": 5, "ramLimit": 10**8, "storageLimit": 10**6, "uploadSpeed": 8, "pidsLimit": 9},
    "runParameters": {"startInterval": "PT5S", "startBurst": 3, "restartInterval": "1s"},
    "allowedConnections": {"db/5432/tcp": {}, "cache/1000:2000/udp": {}},
    "alertRules": {
        "ram": {"minTimeout": "PT1S", "minThreshold": 10, "maxThreshold": 20},
        "partitions": [{"name": "a"}],
    },
    "dependencies": [{"item": "db", "condition": "healthy"}],
}
POLICY = {
    "default": [{"type": "reject"}],
    "transports": {
        "docker": {
            "example.com/app": [
                {
                    "type": "sigstoreSigned",
                    "keyPaths": ["a"],
                    "signedIdentity": {"type": "exactReference", "dockerReference": "a:1"},
                },
                {
                    "type": "sigstoreSigned",
                    "keyData": "AAAA",
                    "signedIdentity": {"type": "remapIdentity", "prefix": "example.com", "signedPrefix": "b.c"},
                },
            ]
        },
        "oci": {"/a": [{"type": "insecureAcceptAnything"}]},
    },
}


class Documents:
    """An object whose one key says what kind of document its value is. A PKCS #7 envelope comes as it is."""

    def __init__(self, directory):
        self._directory, self._store = directory, ocistore.Store(directory / "store")
        recipients = [
            keys.identity(directory, "rsa"),
            keys.identity(directory, "ec", key="ec -pkeyopt ec_paramgen_curve:P-256"),
        ]
        run("openssl", "pkey", "-in", recipients[1].key, "-pubout", "-out", directory / "ec.pub")
        self._keys, self._layout = (
            load_decryption_keys([str(each.key) for each in recipients]),
            Layout(directory / "layout"),
        )
        manifest = self._layout.manifest(tar(file("a")), config=CONFIG, item_config=ITEM_CONFIG)
        index = self._layout.index(manifest | {"platform": {"os": "linux", "architecture": "amd64"}})
        whom = f"--encryption-key=jwe:{directory}/ec.pub", f"--encryption-key=pkcs7:{recipients[0].cert}"
        run(
            "skopeo",
            "--insecure-policy",
            "copy",
            *whom,
            f"oci:{self._layout.tag(manifest)}:1",
            f"dir:{directory}/sealed",
        )
        self._sealed = json.loads((directory / "sealed/manifest.json").read_text())["layers"][0]["annotations"]
        jwe, envelope = (base64.b64decode(self._sealed.pop(f"{PREFIX}keys.{kind}")) for kind in ("jwe", "pkcs7"))
        statement = {"predicateType": "https://sigstore.dev/cosign/sign/v1", "subject": [{"digest": {"sha256": "0"}}]}
        documents = {
            "manifest": self._layout.read(manifest),
            "index": self._layout.read(index),
            "config": self._layout.read(self._layout.read(manifest)["config"]),
            "itemConfig": ITEM_CONFIG,
            "policy": POLICY,
            "jwe": json.loads(jwe),
            "payload": json.loads(payload_for(Digest.of(b""), "example.com/app:1")),
            "statement": statement,
            "carried": json.loads(carried([Signature(b"a", b"b", True, (b"{}",))])),
        }
        self.seeds = [envelope, *(json.dumps({kind: each}).encode() for kind, each in documents.items())]

    def __call__(self, data):
        try:
            ((kind, value),) = json.loads(data).items()
            document = json.dumps(value).encode()
        except (ValueError, AttributeError, RecursionError):
            kind, document = "pkcs7", data
        if kind in ("jwe", "pkcs7"):
            unwrap(self._sealed | {f"{PREFIX}keys.{kind}": base64.b64encode(document).decode()}, self._keys)
        elif kind in ("payload", "statement"):
            Signature(document, b"", kind == "statement").claim()
        elif kind == "carried":
            read_carried(document.decode())
        elif kind == "policy":
            self._follow_policy(document)
        elif kind == "itemConfig":
            ItemConfig.parse(document).check_limits()
        elif kind == "config":
            oci.ImageConfig.parse(document)
        else:
            self._install(document)

    def _follow_policy(self, document):
        (path := self._directory / "policy.json").write_bytes(document)
        asked = Reference.parse("example.com/app:1")
        for requirement in load_policy(str(path)).requirements(Origin("docker", reference=asked)):
            if requirement.identity:
                requirement.identity.accepts(str(asked), asked)

    def _install(self, document):
        self._layout.entries = []
        self._layout.tag(root := self._layout.blob("", document))
        try:
            self._store.inspect(self._store.import_image(self._layout, "app:1", all_platforms=True))
            self._store.export("app:1", f"oci-archive:{self._directory}/export.tar")
        finally:
            self._layout.file(root).unlink()
