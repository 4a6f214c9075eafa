"""Signing packages."""

import base64
from collections.abc import Sequence
from datetime import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, utils
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from ocistore.crypto.keys import load_certificates, load_key, rsa_key_of
from ocistore.errors import UsageError


class SigningKey:
    """A private key, and its chain of certificates with its own first. All of them are valid at `time`."""

    def __init__(self, key_file: str, chain_files: Sequence[str], time: datetime) -> None:
        self._key, self.time = load_key(key_file), time
        public = self._key.public_key()
        found = [certificate for path in chain_files for certificate in load_certificates(path)]
        self.chain = sorted(found, key=lambda each: each.public_key() != public)
        if not found or self.chain[0].public_key() != public:
            raise UsageError(f"no certificate of the chain is that of the key in {key_file}")
        if not all(each.not_valid_before_utc <= time <= each.not_valid_after_utc for each in found):
            raise UsageError("a certificate of the chain is not valid now, so no unit would accept the packages")
        rsa_key_of(self.chain[0])

    def sign(self, sha256: bytes) -> bytes:
        return sign(self._key, sha256)


def sign(key: RSAPrivateKey, sha256: bytes) -> bytes:
    """Sign with PKCS#1 v1.5, from which a unit can read the digest before it has the package."""
    return key.sign(sha256, padding.PKCS1v15(), utils.Prehashed(hashes.SHA256()))


def chain_name(chain: Sequence[x509.Certificate]) -> str:
    return chain[0].fingerprint(hashes.SHA1()).hex().upper()


def chain_sections(chain: Sequence[x509.Certificate]) -> dict[str, object]:
    """The sections of a desired status that carry a signer's chain."""
    encoded = {chain_name([each]): base64.b64encode(each.public_bytes(Encoding.DER)).decode() for each in chain}
    return {
        "certificateChains": [{"name": chain_name(chain), "fingerprints": list(encoded)}],
        "certificates": [{"fingerprint": label, "certificate": text} for label, text in encoded.items()],
    }
