"""The two wrappings of an encrypted layer's key, JWE and PKCS #7. Both seal it with AES-GCM, under a wrapped key."""

import base64
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from asn1crypto import cms, parser
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, keywrap
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.concatkdf import ConcatKDFHash

from ocistore.crypto.keys import PrivateKey
from ocistore.spec.fields import Fields

_RSA_PADDINGS = {
    "RSA-OAEP": padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None),
    "RSA-OAEP-256": padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None),
    "pkcs7": padding.PKCS1v15(),
}
_AGREED_BITS = {"ECDH-ES+A128KW": 128, "ECDH-ES+A192KW": 192, "ECDH-ES+A256KW": 256}


class Sealed(NamedTuple):
    """A secret under AES-GCM."""

    nonce: bytes
    ciphertext: bytes
    """With its tag."""
    associated_data: bytes = b""


class Recipient(NamedTuple):
    """A sealed secret, with its key as it is wrapped for one recipient."""

    sealed: Sealed
    algorithm: str
    wrapped_key: bytes
    point: tuple[int, int] = (0, 0)
    """The sender's public key, for an agreement on an elliptic curve."""

    def open(self, key: PrivateKey) -> bytes | None:
        """None if it is for another key."""
        with suppress(ValueError, LookupError, InvalidTag, keywrap.InvalidUnwrap):
            return AESGCM(self._unwrapped(key)).decrypt(*self.sealed)
        return None

    def _unwrapped(self, key: PrivateKey) -> bytes:
        if isinstance(key, rsa.RSAPrivateKey):
            return key.decrypt(self.wrapped_key, _RSA_PADDINGS[self.algorithm])
        bits, name = _AGREED_BITS[self.algorithm], self.algorithm.encode()
        shared = key.exchange(ec.ECDH(), ec.EllipticCurvePublicNumbers(*self.point, key.curve).public_key())
        context = struct.pack(f">I{len(name)}s8xI", len(name), name, bits)  # Neither party is named: RFC 7518, 4.6.2.
        return keywrap.aes_key_unwrap(
            ConcatKDFHash(hashes.SHA256(), bits // 8, context).derive(shared), self.wrapped_key
        )


def _jwe(data: bytes) -> list[Recipient]:
    message = Fields.parse(data, "its wrapped key")
    protected = Fields.parse(_bytes(message, "protected"), "its wrapped key's header").original
    ciphertext = _bytes(message, "ciphertext") + _bytes(message, "tag")
    sealed = Sealed(_bytes(message, "iv"), ciphertext, message.text("protected").encode())

    def recipient(fields: Fields) -> Recipient:
        header = Fields(fields.section("header").original | protected, "its wrapped key's header")
        x, y = (int.from_bytes(_bytes(header.section("epk"), axis)) for axis in "xy")
        return Recipient(sealed, header.text("alg"), _bytes(fields, "encrypted_key"), (x, y))

    return list(map(recipient, message.sections("recipients") or [message]))


def _pkcs7(data: bytes) -> list[Recipient]:
    """What Go's library writes breaks the standard in its parameters and its content, so those are taken by place."""
    envelope: Any = cms.ContentInfo.load(data)["content"]
    inside = envelope["encrypted_content_info"]
    nonce = inside["content_encryption_algorithm"].contents[-15:-3]
    rest = inside.contents
    for _ in ("the content's type", "its algorithm"):
        rest = rest[parser.peek(rest) :]
    _, is_constructed, _, _, content, _ = parser.parse(rest)
    sealed = Sealed(nonce, parser.parse(content)[4] if is_constructed else content)
    return [Recipient(sealed, "pkcs7", bytes(each.chosen["encrypted_key"])) for each in envelope["recipient_infos"]]


def _bytes(fields: Fields, key: str) -> bytes:
    return base64.urlsafe_b64decode(fields.text(key) + "==")


UNWRAPPERS: Mapping[str, Callable[[bytes], list[Recipient]]] = {"jwe": _jwe, "pkcs7": _pkcs7}
"""By the name of the annotation. They raise what Python and asn1crypto do for malformed input."""
