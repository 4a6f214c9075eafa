"""CMS EnvelopedData, in which the cloud sends a desired status or its sections."""

from typing import Any, NamedTuple

from asn1crypto import cms
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from ocistore.crypto.cipher import Decryption, Encryption, content_key, rejection
from ocistore.errors import FormatError, IntegrityError
from ocistore.spec.fields import load_json

_MOST_TRIES = 64


class Recipient(NamedTuple):
    """A unit's private key, and the certificate that tells which of an envelope's keys is for it."""

    key: RSAPrivateKey | None
    certificate: x509.Certificate | None


def open_envelope(der: bytes, recipient: Recipient) -> object:
    """The JSON inside. With no certificate to pick ours by, the key is tried on each recipient."""
    key, certificate = recipient
    try:
        envelope = cms.ContentInfo.load(der).native
        if envelope["content_type"] != "enveloped_data":
            raise ValueError
        inside = envelope["content"]["encrypted_content_info"]
        algorithm, content = inside["content_encryption_algorithm"], memoryview(inside["encrypted_content"])
        cipher, iv = algorithm["algorithm"].replace("_", "/"), bytes(memoryview(algorithm["parameters"]))
        recipients = [each for each in envelope["content"]["recipient_infos"] if "rid" in each]
        serial = certificate.serial_number if certificate else None
        recipients.sort(key=lambda each: not isinstance(each["rid"], dict) or each["rid"]["serial_number"] != serial)
        keys = [Encryption(cipher, iv, each["encrypted_key"], _wrapping(each)) for each in recipients[:_MOST_TRIES]]
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise IntegrityError("it is neither JSON nor a CMS envelope with AES in CBC mode") from None
    for encryption in keys:
        decryption = Decryption(content_key(encryption, key), iv)
        plain = b"".join((*decryption.update(bytes(content)), decryption.finish()))
        try:
            document = load_json(plain, "it")
        except FormatError:
            continue
        if decryption.is_padded:
            return document
    raise rejection()


def _wrapping(recipient: dict[str, Any]) -> str:
    """In AosCore's spelling."""
    algorithm = recipient["key_encryption_algorithm"]
    if algorithm["algorithm"] != "rsaes_oaep":
        return "RSA" if algorithm["algorithm"] in ("rsaes_pkcs1v15", "rsa") else str(algorithm["algorithm"])
    name = algorithm["parameters"]["hash_algorithm"]["algorithm"]
    return "RSA/OAEP" if name == "sha1" else f"RSA/OAEP-{name.removeprefix('sha')}"
