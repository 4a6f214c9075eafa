"""Encrypting and signing packages, and describing them as a desired status does."""

import base64
import os
from collections.abc import Iterable
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from ocistore.aos.protocol.signature import about_signature, signed_status
from ocistore.crypto.cipher import BLOCK, encrypted
from ocistore.crypto.keys import common_name_of, fingerprint_of, rsa_key_of
from ocistore.crypto.signing import SigningKey, chain_name, chain_sections
from ocistore.formats.chunks import Tally, counted
from ocistore.linux.files import replacing
from ocistore.progress import Progress
from ocistore.spec.digest import Digest

Json = dict[str, object]


class SealedPackage(NamedTuple):
    """A package that has been written. It is the same for every unit; only its key is wrapped for each."""

    digest: Digest
    """Of its plaintext."""
    size: int
    """Of its plaintext."""
    fields: Json
    key: bytes
    iv: bytes

    def entry_for(self, unit: x509.Certificate) -> Json:
        oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
        info = {
            "blockAlg": "AES256/CBC/pkcs7",
            "blockIv": _base64(self.iv),
            "blockKey": _base64(rsa_key_of(unit).encrypt(self.key, oaep)),
            "asymAlg": "RSA/OAEP-256",
            "receiverInfo": {"serial": f"{unit.serial_number:X}", "issuer": _base64(unit.issuer.public_bytes())},
        }
        return self.fields | {"decryptionInfo": info}


class Sealer:
    """The writer of packages into one directory, which will be served at `url`."""

    def __init__(self, signing_key: SigningKey, directory: str, url: str, progress: Progress) -> None:
        self._signing_key, self._directory, self._url, self._progress = signing_key, directory, url, progress
        self.paths: list[str] = []

    def seal(self, chunks: Iterable[bytes], label: str) -> SealedPackage:
        key, iv, plain, size = os.urandom(32), os.urandom(BLOCK), Tally(), 0
        checksums = {"sha256": hashes.Hash(hashes.SHA3_256()), "sha512": hashes.Hash(hashes.SHA3_512())}
        name = f"{os.urandom(12).hex()}.enc"
        self.paths.append(os.path.join(self._directory, name))
        with replacing(self.paths[-1]) as file, self._progress.task(f"sealing {label}", None) as advance:
            for chunk in counted(encrypted(plain.watch(chunks), key, iv), advance):
                size += file.write(chunk)
                for checksum in checksums.values():
                    checksum.update(chunk)
        signature = _base64(self._signing_key.sign(plain.digest.raw))
        fields: Json = {
            "urls": [self._url + name],
            **{field: _base64(checksum.finalize()) for field, checksum in checksums.items()},
            "size": size,
            "signs": self._about_signature() | {"value": signature, "ocspValues": []},
        }
        return SealedPackage(plain.digest, plain.size, fields, key, iv)

    def signed(self, status: Json, unit: x509.Certificate, sequence: int) -> Json:
        """A desired status with the signer's chain, signed for one unit."""
        key = fingerprint_of(rsa_key_of(unit))
        stated = {
            "systemId": common_name_of(unit) or key,
            "unitKey": key,
            "sequence": sequence,
        } | self._about_signature()
        return signed_status(status | chain_sections(self._signing_key.chain), stated, self._signing_key.sign)

    def _about_signature(self) -> Json:
        return about_signature(chain_name(self._signing_key.chain), f"{self._signing_key.time:%Y-%m-%dT%H:%M:%SZ}")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
