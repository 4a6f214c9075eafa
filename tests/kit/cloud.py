"""Stands in for AosCloud. Every key, checksum, ciphertext and signature is the work of the openssl command."""

import base64
import gzip
import itertools
import json
import os
from datetime import UTC, datetime

from tests.kit import keys
from tests.kit.commands import run
from tests.kit.images import CONFIG, HOST, LAYER, digest
from tests.kit.tars import file, tar


def b64(data):
    return base64.b64encode(data).decode()


class Pki:
    def __init__(self, directory):
        self.root = keys.identity(directory, "root", extensions=keys.CA)
        self.intermediate = keys.identity(directory, "intermediate", self.root, keys.CA)
        self.signer = keys.identity(
            directory, "signer", self.intermediate, (*keys.LEAF, "extendedKeyUsage=codeSigning")
        )
        self.unit, self.stranger = (keys.identity(directory, name, self.root) for name in ("unit", "stranger"))
        self.flags = "--ca", self.root.cert, "--key", self.unit.key, "--cert", self.unit.cert


def descriptor(media_type, data):
    return {"mediaType": media_type, "digest": digest(data), "size": len(data)}


def layer_package(layer):
    blob = gzip.compress(layer, mtime=0)
    return tar(file("layer.json", json.dumps(descriptor(f"{LAYER}+gzip", blob))), file(digest(blob)[7:], blob))


def service_package(own, *shared, item_config=None, config=None):
    """The first layer is on top, and the image config lists no other."""
    rootfs = {"type": "layers", "diff_ids": [digest(own)]}
    image_config = json.dumps({"architecture": HOST, "os": "Linux", "rootfs": rootfs, "config": config}).encode()
    blobs = [gzip.compress(layer, mtime=0) for layer in (own, *shared)]
    service = json.dumps(item_config or {}).encode()
    manifest = {
        "schemaVersion": 2,
        "config": descriptor(CONFIG, image_config),
        "aosService": descriptor("application/vnd.aos.service.config.v1+json", service),
        "layers": [descriptor(f"{LAYER}+gzip", blob) for blob in blobs],
    }
    members = [file(f"./blobs/sha256/{digest(data)[7:]}", data) for data in (blobs[0], image_config, service)]
    return gzip.compress(tar(*members, file("./manifest.json", json.dumps(manifest))))


class Cloud:
    def __init__(self, pki, directory, url):
        self.pki, self.directory, self.url, self._numbers = pki, directory, url, itertools.count()
        self.chain = [pki.signer, pki.intermediate]

    def openssl(self, command, *arguments, data=b"", source=None):
        """What it writes. The input is `data`, or the file `source`."""
        output = self.directory / "output"
        tail = ([source] if command == "dgst" else ["-in", source]) if source else []
        run("openssl", command, *arguments, "-out", output, *tail, input=data)
        return output.read_bytes()

    def checksums(self, path, family="sha3-"):
        return {
            f"sha{bits}": b64(self.openssl("dgst", f"-{family}{bits}", "-binary", source=path)) for bits in (256, 512)
        }

    def seal(self, plain, *, bits=256, wrap="RSA/PKCS1v1_5", alg="RSA/SHA256", family="sha3-"):
        """The fields that all packages have. `plain` is bytes, or a file."""
        path, key, iv = self.directory / f"{next(self._numbers)}.enc", os.urandom(bits // 8), os.urandom(16)
        if isinstance(plain, bytes):
            (self.directory / "plain").write_bytes(plain)
            plain = self.directory / "plain"
        run("openssl", "enc", f"-aes-{bits}-cbc", "-K", key.hex(), "-iv", iv.hex(), "-in", plain, "-out", path)
        hash_name = {"RSA/OAEP": "sha1", "RSA/OAEP-256": "sha256", "RSA/OAEP-512": "sha512"}.get(wrap)
        oaep = ["-pkeyopt", "rsa_padding_mode:oaep", "-pkeyopt", f"rsa_oaep_md:{hash_name}"] if hash_name else []
        wrapped = self.openssl("pkeyutl", "-encrypt", "-certin", "-inkey", self.pki.unit.cert, *oaep, data=key)
        pss = ["-sigopt", "rsa_padding_mode:pss"] if alg.endswith("PSS") else []
        signature = self.openssl("dgst", f"-{alg.split('/')[1]}", "-sign", self.chain[0].key, *pss, source=plain)
        encryption = {"blockAlg": f"AES{bits}/CBC/pkcs7", "blockIv": b64(iv), "blockKey": b64(wrapped if wrap else key)}
        return {
            "urls": [f"{self.url}/{path.name}"],
            "size": path.stat().st_size,
            **self.checksums(path, family),
            "decryptionInfo": encryption | {"asymAlg": wrap},
            "signs": {
                "chainName": "main",
                "alg": alg,
                "value": b64(signature),
                "trustedTimestamp": datetime.now(UTC).isoformat(),
            },
        }

    def file(self, entry):
        return self.directory / entry["urls"][-1].rpartition("/")[2]

    def service(self, name, version, own=None, *shared, sealing=None, **documents):
        package = service_package(own or tar(file("version", f"secret of {name} {version}")), *shared, **documents)
        return {"id": name, "aosVersion": version} | self.seal(package, **(sealing or {}))

    def layer(self, name, layer):
        return {"id": name, "aosVersion": 1, "digest": digest(gzip.compress(layer, mtime=0))} | self.seal(
            layer_package(layer)
        )

    def blob(self, data):
        """An entry of protocol 7's `blobUrls`."""
        fields = self.seal(data, wrap=None)
        entry = {
            "digest": digest(data),
            "urls": fields["urls"],
            "size": fields["size"],
            "sha256": base64.b64decode(fields["sha256"]).hex(),
        }
        return entry | {"decryptInfo": fields["decryptionInfo"], "signInfo": fields["signs"]}

    def envelope(self, document, *flags):
        recipients = "-recip", self.pki.stranger.cert, "-recip", self.pki.unit.cert
        return self.openssl(
            "cms",
            "-encrypt",
            "-aes256",
            "-binary",
            "-outform",
            "DER",
            *recipients,
            *flags,
            data=json.dumps(document).encode(),
        )

    def status(self, **sections):
        return sections | {
            "certificateChains": [{"name": "main", "fingerprints": [f"c{n}" for n in range(len(self.chain))]}],
            "certificates": [
                {"fingerprint": f"C{n}", "certificate": b64(each.der)} for n, each in enumerate(self.chain)
            ],
        }

    def write(self, document, name="status.json"):
        (self.directory / name).write_bytes(document if isinstance(document, bytes) else json.dumps(document).encode())
        return self.directory / name
