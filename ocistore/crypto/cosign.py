"""cosign's keys: ECDSA or RSA, with no certificate."""

import os
from contextlib import suppress
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import load_der_private_key, load_der_public_key

from ocistore.crypto.keys import PrivateKey, fingerprint_of, private_key_in
from ocistore.errors import FormatError, UsageError
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.pem import der_blocks, text_of

_HASHES = {"secp256r1": hashes.SHA256(), "secp384r1": hashes.SHA384(), "secp521r1": hashes.SHA512()}
_KINDS = "ECDSA on P-256, P-384 or P-521, or RSA of 2048 bits or more"


class PublicKey(NamedTuple):
    """A key that signatures are checked against."""

    key: ec.EllipticCurvePublicKey | rsa.RSAPublicKey
    file: str

    @property
    def fingerprint(self) -> str:
        return f"sha256:{fingerprint_of(self.key)}"

    def verifies(self, signature: bytes, data: bytes) -> bool:
        # cosign 3 hashes as suits the curve; cosign 2 and podman with SHA-256.
        suiting = [] if isinstance(self.key, rsa.RSAPublicKey) else [_HASHES[self.key.curve.name]]
        for algorithm in (hashes.SHA256(), *suiting):
            with suppress(InvalidSignature):
                if isinstance(self.key, rsa.RSAPublicKey):
                    self.key.verify(signature, data, padding.PKCS1v15(), algorithm)
                else:
                    self.key.verify(signature, data, ec.ECDSA(algorithm))
                return True
        return False


def public_keys_in(data: bytes, file: str) -> list[PublicKey]:
    try:
        keys = list(map(load_der_public_key, der_blocks(data, "PUBLIC KEY")))
    except (ValueError, UnsupportedAlgorithm):
        keys = []
    if not keys:
        raise UsageError(f"{file} must hold a whole public key, such as cosign.pub")
    usable = [key for key in keys if isinstance(key, ec.EllipticCurvePublicKey | rsa.RSAPublicKey) and _is_usable(key)]
    if len(usable) < len(keys):
        raise UsageError(f"the key in {file} must be {_KINDS}")
    return [PublicKey(key, file) for key in usable]


class SigningKey:
    """A private key: plain, or as `cosign generate-key-pair` writes it, with its password in COSIGN_PASSWORD."""

    def __init__(self, path: str) -> None:
        data = read_document(path, "the signing key")
        is_cosigns = any(f"ENCRYPTED {maker} PRIVATE KEY" in text_of(data) for maker in ("SIGSTORE", "COSIGN"))
        key = _unlocked(data, path) if is_cosigns else private_key_in(data, path)
        if not isinstance(key, PrivateKey) or not _is_usable(key.public_key()):
            raise UsageError(f"the key in {path} must be {_KINDS}")
        self._key, self.public = key, PublicKey(key.public_key(), path)

    def sign(self, data: bytes) -> bytes:
        if isinstance(self._key, rsa.RSAPrivateKey):
            return self._key.sign(data, padding.PKCS1v15(), hashes.SHA256())
        return self._key.sign(data, ec.ECDSA(hashes.SHA256()))  # For the tag form, verifiers expect it on every curve.


def _unlocked(data: bytes, path: str) -> object:
    from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
    from nacl.exceptions import CryptoError
    from nacl.secret import SecretBox

    try:
        (block,) = der_blocks(data, "PRIVATE KEY")
        fields = Fields.parse(block, path)
        derivation, cost = fields.section("kdf"), fields.section("kdf").section("params")
        n, r, p = (cost.integer(name, most) or 0 for name, most in (("N", 1 << 20), ("r", 8), ("p", 8)))
        secret = Scrypt(derivation.base64("salt"), 32, n, r, p).derive(os.environb.get(b"COSIGN_PASSWORD", b""))
        plain = SecretBox(secret).decrypt(fields.base64("ciphertext"), fields.section("cipher").base64("nonce"))
        return load_der_private_key(plain, None)
    except (ValueError, FormatError, UnsupportedAlgorithm):
        raise UsageError(f"{path} must hold one whole key, as cosign writes it") from None
    except CryptoError:
        raise UsageError(f"the key in {path} does not open; put its password in COSIGN_PASSWORD") from None


def _is_usable(key: ec.EllipticCurvePublicKey | rsa.RSAPublicKey) -> bool:
    return key.key_size >= 2048 if isinstance(key, rsa.RSAPublicKey) else key.curve.name in _HASHES
