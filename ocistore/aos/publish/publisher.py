"""Writing installed items as signed, encrypted packages, with a desired status for each unit."""

import base64
import json
import os
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, utils
from cryptography.hazmat.primitives.serialization import Encoding

from ocistore.crypto.cipher import BLOCK, encrypted
from ocistore.crypto.keys import load_certificates, load_key, rsa_key_of
from ocistore.errors import UsageError
from ocistore.formats.chunks import Tally, counted
from ocistore.linux.files import replacing
from ocistore.spec import components, oci
from ocistore.spec.fields import dump_json, edited
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.store.records import Form, Image, Item
from ocistore.store.store import Store
from ocistore.transfer.export.image import Blob, ExportedImage, tar_of

Json = dict[str, object]


class _Sealed(NamedTuple):
    type: str
    entry: Json
    """All of its entry in a desired status, except what is for one unit."""
    key: bytes
    iv: bytes


class Publisher:
    def __init__(
        self, store: Store, directory: str, key: str, chain: Sequence[str], units: Sequence[str], url: str
    ) -> None:
        self._store, self._directory, self._url = store, directory, url and f"{url.rstrip('/')}/"
        if url and not url.startswith(("http://", "https://")):
            raise UsageError("--url must start with https:// or http://")
        self._key, self._time = load_key(key), datetime.now(UTC).replace(microsecond=0)
        found = [certificate for path in chain for certificate in load_certificates(path)]
        self._chain = sorted(found, key=lambda each: each.public_key() != self._key.public_key())
        if not found or self._chain[0].public_key() != self._key.public_key():
            raise UsageError(f"no certificate of the chain is that of the key in {key}")
        if not all(each.not_valid_before_utc <= self._time <= each.not_valid_after_utc for each in found):
            raise UsageError("a certificate of the chain is not valid now, so no unit would accept the packages")
        names = [os.path.splitext(os.path.basename(path))[0] for path in units]
        if not units or len(set(names)) < len(names):
            raise UsageError("name at least one unit's certificate, each in a file with a name of its own")
        files = ["desired-status.json"] if len(units) == 1 else [f"desired-status-{name}.json" for name in names]
        self._units = {file: load_certificates(path)[0] for file, path in zip(files, units, strict=True)}
        for certificate in (self._chain[0], *self._units.values()):
            rsa_key_of(certificate)
        self._sealed: dict[ItemName, _Sealed] = {}
        self._layers: set[str] = set()
        self.packages: list[str] = []

    def add(self, item: Item, image: Image) -> None:
        """Layer items must come before the services that are built on them."""
        kind, is_tars = item.record.type, all(layer.form is Form.TAR for layer in image.stack)
        if not image.layers or is_tars == (kind == "component") or (kind != "service" and len(image.layers) > 1):
            shape = {"service": "tar layers", "layer": "one tar layer", "component": "one SquashFS or raw image"}[kind]
            raise UsageError(f"{item.name} cannot be published: as a {kind} it must be {shape}")
        os.makedirs(self._directory, exist_ok=True)
        with self._store.using(item), ExportedImage(self._store, item, (image,)) as exported:
            manifest = oci.parse_manifest(exported.manifests[0].data or b"")
            blob = exported.blobs[manifest.real_layers[0].digest]
            if kind == "service":
                self._service(item, image, exported, manifest)
            elif kind == "layer":
                self._layer(item.name, blob)
            else:
                form = "incremental" if blob.descriptor.media_type == components.INCREMENT else "full"
                self._seal(kind, item.name, blob.chunks(), {"annotations": {"type": form}})

    def finish(self) -> list[str]:
        """Write the desired statuses, and return their paths."""
        for name, certificate in self._units.items():
            with replacing(os.path.join(self._directory, name)) as file:
                file.write(json.dumps(self._desired_status(certificate), indent=2).encode())
        return [os.path.join(self._directory, name) for name in self._units]

    def _service(self, item: Item, image: Image, exported: ExportedImage, manifest: oci.Manifest) -> None:
        """Its top layer is its own. Those below become shared layers, which the next version need not send again."""
        config = b"".join(exported.blobs[manifest.config.digest].chunks())
        real = dict(zip(oci.ImageConfig.parse(config).diff_ids, manifest.layers, strict=False))
        diff_ids = [layer.digest for layer in reversed(image.stack)]
        for diff_id in diff_ids[1:]:
            if real[diff_id].digest not in self._layers:
                self._layer(ItemName(f"layer-{diff_id.short}", "1"), exported.blobs[real[diff_id].digest])
        config = edited(config, {"rootfs": {"type": "layers", "diff_ids": diff_ids}})
        own = manifest._replace(config=Descriptor.of(oci.CONFIG, config), layers=tuple(real[each] for each in diff_ids))
        data, blobs = own.to_bytes(), [Blob.of(config), exported.blobs[own.layers[0].digest]]
        if own.item_config:
            data = edited(data, {"aosService": own.item_config.to_json()})  # The key that these protocols' units read.
            blobs.append(exported.blobs[own.item_config.digest])
        files = {"manifest.json": Blob.of(data)} | {
            f"blobs/sha256/{blob.descriptor.digest.hex}": blob for blob in blobs
        }
        self._seal("service", item.name, tar_of(files), {"providerId": "ocistore"})

    def _layer(self, name: ItemName, blob: Blob) -> None:
        digest = blob.descriptor.digest
        files = {"layer.json": Blob.of(dump_json(blob.descriptor.to_json())), digest.hex: blob}
        self._seal("layer", name, tar_of(files), {"digest": digest})
        self._layers.add(digest)

    def _seal(self, kind: str, name: ItemName, chunks: Iterable[bytes], extra: Json) -> None:
        key, iv, plain, size = os.urandom(32), os.urandom(BLOCK), Tally(), 0
        checksums = {"sha256": hashes.Hash(hashes.SHA3_256()), "sha512": hashes.Hash(hashes.SHA3_512())}
        self.packages.append(os.path.join(self._directory, file_name := f"{os.urandom(12).hex()}.enc"))
        with replacing(self.packages[-1]) as file, self._store.progress.task(f"sealing {name}", None) as advance:
            for chunk in counted(encrypted(plain.watch(chunks), key, iv), advance):
                size += file.write(chunk)
                for checksum in checksums.values():
                    checksum.update(chunk)
        signature = self._key.sign(plain.digest.raw, padding.PKCS1v15(), utils.Prehashed(hashes.SHA256()))
        entry = {
            "id": name.name,
            "version": name.version,
            "aosVersion": int(name.version) if name.version.isascii() and name.version.isdigit() else 0,
            "vendorVersion": name.version,
            **extra,
            "urls": [self._url + file_name],
            **{field: _base64(checksum.finalize()) for field, checksum in checksums.items()},
            "size": size,
            "signs": {
                "chainName": _fingerprint(self._chain[0]),
                "alg": "RSA/SHA256",
                "value": _base64(signature),
                "trustedTimestamp": f"{self._time:%Y-%m-%dT%H:%M:%SZ}",
                "ocspValues": [],
            },
        }
        self._sealed[name] = _Sealed(kind, entry, key, iv)

    def _desired_status(self, unit: x509.Certificate) -> Json:
        def entry(sealed: _Sealed) -> Json:
            oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
            info = {
                "blockAlg": "AES256/CBC/pkcs7",
                "blockIv": _base64(sealed.iv),
                "blockKey": _base64(rsa_key_of(unit).encrypt(sealed.key, oaep)),
                "asymAlg": "RSA/OAEP-256",
                "receiverInfo": {"serial": f"{unit.serial_number:X}", "issuer": _base64(unit.issuer.public_bytes())},
            }
            return sealed.entry | {"decryptionInfo": info}

        # A list that is absent changes nothing, so firmware can be published without touching the services.
        kinds = {sealed.type for sealed in self._sealed.values()}
        services = [name.name for name, sealed in self._sealed.items() if sealed.type == "service"]
        status: Json = {
            f"{kind}s": [entry(sealed) for sealed in self._sealed.values() if sealed.type == kind]
            for kind in sorted(kinds | ({"layer"} if services else set()))
        }
        if services:
            status["instances"] = [
                {"serviceId": name, "subjectId": "default", "numInstances": 1} for name in dict.fromkeys(services)
            ]
        labels = list(map(_fingerprint, self._chain))
        return status | {
            "certificateChains": [{"name": labels[0], "fingerprints": labels}],
            "certificates": [
                {"fingerprint": label, "certificate": _base64(certificate.public_bytes(Encoding.DER))}
                for label, certificate in zip(labels, self._chain, strict=True)
            ],
        }


def _fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA1()).hex().upper()  # It is only a label.


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
