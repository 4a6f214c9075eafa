"""The fleet's certificate authorities. Each purpose has a root of its own.

A stock unit takes a package from anyone whose certificate leads to its CA, whatever that was issued for. So the CA that
units trust issues only to the server, and no certificate of a unit or a user leads to it.
"""

import ipaddress
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from ocistore.crypto.keys import PrivateKey, common_name_of, load_key
from ocistore.crypto.requests import chain_pem, key_pem, new_key
from ocistore.errors import OcistoreError, UsageError, quoted
from ocistore.fleet.directory import Address, FleetDirectory
from ocistore.linux.files import make_directories, replacing, sync_directory
from ocistore.spec.duration import DAY

PublicKey = rsa.RSAPublicKey | ec.EllipticCurvePublicKey

YEAR = 365 * DAY
_AUTHORITY_LIFE = 40 * YEAR
_BACKDATING = 30 * DAY
"""So that a unit whose clock is behind takes a new certificate."""


class Identity(NamedTuple):
    """A private key with its certificate."""

    key: PrivateKey
    certificate: x509.Certificate

    @classmethod
    def load(cls, path: str) -> "Identity":
        with open(path, "rb") as file:
            data = file.read()
        with suppress(ValueError):
            key = serialization.load_pem_private_key(data, None, unsafe_skip_rsa_key_validation=True)
            if isinstance(key, PrivateKey):
                return cls(key, x509.load_pem_x509_certificate(data))
        raise OcistoreError(f"{path} is damaged; `ocistore fleet restore` brings it back from a backup")

    def save(self, path: str) -> None:
        with replacing(path, 0o600) as file:
            file.write(self.pem())

    def pem(self) -> bytes:
        return key_pem(self.key) + chain_pem(self.certificate)

    def has_issued(self, certificate: x509.Certificate) -> bool:
        with suppress(InvalidSignature, ValueError, TypeError, UnsupportedAlgorithm):
            certificate.verify_directly_issued_by(self.certificate)
            return True
        return False


class Authorities(NamedTuple):
    """The keys that all servers of a fleet share."""

    root: Identity
    """That of `ca.pem`, which units and users trust."""
    signer: Identity
    """What signs blobs and desired statuses. It lasts as long as the root, since a signature states its own time."""
    units: Identity
    users: Identity

    @classmethod
    def load(cls, directory: FleetDirectory) -> "Authorities":
        return cls(*(Identity.load(f"{directory.keys}/{name}.pem") for name in cls._fields))

    @classmethod
    def load_or_make(cls, directory: FleetDirectory, now: float) -> "Authorities":
        """All are made, or none."""
        if not os.path.exists(directory.keys):
            shutil.rmtree(draft := f"{directory.keys}.draft", ignore_errors=True)
            make_directories(draft, 0o700)
            for name, identity in zip(cls._fields, _new_identities(now), strict=True):
                identity.save(f"{draft}/{name}.pem")
            os.rename(draft, directory.keys)
            sync_directory(directory.path)
        authorities = cls.load(directory)
        with replacing(directory.ca, 0o644) as file:
            file.write(chain_pem(authorities.root.certificate))
        return authorities

    def for_server(self, hosts: Iterable[str], now: float, life: float) -> Identity:
        key, names = _new_curve_key(), x509.SubjectAlternativeName(map(_host_name, dict.fromkeys(hosts)))
        extensions = _use(ExtendedKeyUsageOID.SERVER_AUTH), names
        return Identity(key, _issue(self.root, "ocistore fleet server", key.public_key(), now, life, *extensions))

    def for_unit(self, system_uid: str, key: PublicKey, server: Address, now: float, life: float) -> x509.Certificate:
        """A stock unit looks for its server under the issuer's other names."""
        return _issue(self.units, system_uid, key, now, life, _use(ExtendedKeyUsageOID.CLIENT_AUTH), _found_at(server))

    def for_user(self, name: str, key: PublicKey, server: Address, now: float, life: float) -> x509.Certificate:
        """aos-signer looks for its server under the user's other names."""
        domain = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:aos:domain:{server.host}")])
        return _issue(
            self.users, name, key, now, life, _use(ExtendedKeyUsageOID.CLIENT_AUTH), _found_at(server), domain
        )


def admin_key(directory: FleetDirectory) -> rsa.RSAPrivateKey:
    """It is made if there is none."""
    if not os.path.exists(path := directory.admin_key):
        with replacing(path, 0o600) as file:
            file.write(key_pem(new_key()))
    return load_key(path)


def requested_key(request: str, common_name: str) -> PublicKey:
    """The key in a certificate request. Nothing else that it asks for goes into a certificate."""
    try:
        parsed = x509.load_pem_x509_csr(request.encode())
        key, is_signed, stated = parsed.public_key(), parsed.is_signature_valid, common_name_of(parsed)
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise UsageError("the certificate request cannot be read; it must be PEM") from None
    if not isinstance(key, PublicKey) or not (
        256 <= key.key_size <= 521 if _is_curve(key) else 2048 <= key.key_size <= 8192
    ):
        raise UsageError(
            "the certificate request must have an RSA key of 2048 to 8192 bits, or an EC key of 256 or more"
        )
    if not is_signed:
        raise UsageError("the certificate request is not signed by its own key")
    if stated != common_name:
        raise UsageError(f"the certificate request is for {quoted(stated, 80)}, not for {quoted(common_name)}")
    return key


def renewal_time(certificate: x509.Certificate) -> float:
    """When one of ours is due. A third of its life is left for that."""
    issued = certificate.not_valid_before_utc.timestamp() + _BACKDATING
    expires = certificate.not_valid_after_utc.timestamp()
    return expires - (expires - issued) / 3


def _is_curve(key: PublicKey) -> bool:
    return isinstance(key, ec.EllipticCurvePublicKey)


def _new_identities(now: float) -> Authorities:
    label = f"ocistore fleet {os.urandom(4).hex()}"

    def authority(purpose: str, key: PrivateKey) -> Identity:
        return Identity(key, _issue(key, f"{label} {purpose}", key.public_key(), now, _AUTHORITY_LIFE))

    root, key = authority("root", new_key(3072)), new_key()
    signing = _use(ExtendedKeyUsageOID.CODE_SIGNING)
    signer = Identity(key, _issue(root, f"{label} signer", key.public_key(), now, _AUTHORITY_LIFE, signing))
    return Authorities(root, signer, authority("units", _new_curve_key()), authority("users", _new_curve_key()))


def _new_curve_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _issue(
    issuer: Identity | PrivateKey, name: str, key: PublicKey, now: float, life: float, *extensions: x509.ExtensionType
) -> x509.Certificate:
    """With a bare key for its issuer it is a root, which can have no CA below it."""
    subject, is_root = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]), not isinstance(issuer, Identity)
    signing_key, issuer_name = (
        (issuer.key, issuer.certificate.subject) if isinstance(issuer, Identity) else (issuer, subject)
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        key_encipherment=not is_root and not _is_curve(key),
        key_cert_sign=is_root,
        crl_sign=is_root,
        content_commitment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder(issuer_name, subject, key, x509.random_serial_number())
        .not_valid_before(datetime.fromtimestamp(max(0, now - _BACKDATING), UTC))
        .not_valid_after(datetime.fromtimestamp(now + life, UTC))
        .add_extension(x509.BasicConstraints(is_root, 0 if is_root else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key()), critical=False)
    )
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(signing_key, hashes.SHA256())


def _use(purpose: x509.ObjectIdentifier) -> x509.ExtendedKeyUsage:
    return x509.ExtendedKeyUsage([purpose])


def _found_at(server: Address) -> x509.IssuerAlternativeName:
    return x509.IssuerAlternativeName([x509.UniformResourceIdentifier(f"https://{server}")])


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
