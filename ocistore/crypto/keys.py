"""Reading certificates and private keys from the user's files. No message quotes what is in one."""

import hashlib
from contextlib import suppress

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey, RSAPublicKey
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes, PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID

from ocistore.errors import IntegrityError, UsageError, quoted
from ocistore.spec.fields import read_document
from ocistore.spec.pem import der_blocks, text_of

PrivateKey = RSAPrivateKey | EllipticCurvePrivateKey


def load_certificates(path: str) -> list[x509.Certificate]:
    data = read_document(path, "the certificates")
    try:
        if found := list(map(x509.load_der_x509_certificate, der_blocks(data, "CERTIFICATE"))):
            return found
    except (ValueError, x509.InvalidVersion):
        pass
    raise UsageError(f"{path} must hold whole certificates, as PEM or DER")


def load_key(path: str) -> RSAPrivateKey:
    key = private_key_in(read_document(path, "the key"), path)
    if not isinstance(key, RSAPrivateKey):
        raise UsageError(f"the key in {path} is not RSA, which is all that AosCore uses")
    return key


def private_key_in(data: bytes, path: str) -> PrivateKeyTypes:
    if "ENCRYPTED" in text_of(data):
        raise UsageError(f"the key in {path} has a passphrase; remove it with `openssl pkey`")
    try:
        (der,) = der_blocks(data, "PRIVATE KEY")
        return load_der_private_key(der, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise UsageError(f"{path} must hold one whole private key with no passphrase, as PEM or DER") from None


def rsa_key_of(certificate: x509.Certificate) -> RSAPublicKey:
    try:
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, RSAPublicKey) or key.key_size < 2048:
        raise IntegrityError(f"the certificate {subject_of(certificate)} has no RSA key of 2048 bits or more")
    return key


def fingerprint_of(key: CertificatePublicKeyTypes) -> str:
    """The sha256 of a public key as a certificate has it, in hex."""
    return hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).hexdigest()


def common_name_of(certificate: x509.Certificate | x509.CertificateSigningRequest) -> str:
    """That of a unit's certificate is the unit's id."""
    with suppress(ValueError, TypeError, IndexError):
        return str(certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)[0].value)
    return ""


def may_sign_statuses(certificate: x509.Certificate) -> bool:
    """One that names its uses must name code signing. So none that was issued for TLS, to a unit or a user, will do."""
    try:
        uses = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    except x509.ExtensionNotFound:
        return True
    return ExtendedKeyUsageOID.CODE_SIGNING in uses


def subject_of(certificate: x509.Certificate) -> str:
    try:
        return quoted(certificate.subject.rfc4514_string(), 80)
    except (ValueError, TypeError):
        return "with a broken name"
