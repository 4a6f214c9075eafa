"""Signatures, and the chain from a signer up to the unit's CA."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, utils
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from cryptography.x509 import verification
from cryptography.x509.verification import Criticality, ExtensionPolicy

from ocistore.crypto.keys import may_sign_statuses, rsa_key_of, subject_of
from ocistore.errors import IntegrityError, quoted

_HASHES = {"SHA256": hashes.SHA256(), "SHA384": hashes.SHA384(), "SHA512": hashes.SHA512()}
_BROKEN = ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion, x509.DuplicateExtension


class Signature(NamedTuple):
    """A package's signature as a desired status states it, not yet checked."""

    chain: str
    algorithm: str
    value: bytes
    time: datetime


class Signer(NamedTuple):
    """A trusted key, and what it is said to have signed with."""

    key: RSAPublicKey
    hash: hashes.HashAlgorithm
    scheme: padding.AsymmetricPadding
    signature: bytes

    def has_signed(self, digest: bytes) -> bool:
        try:
            self.key.verify(self.signature, digest, self.scheme, utils.Prehashed(self.hash))
        except (InvalidSignature, ValueError):
            return False
        return True


class Trust(NamedTuple):
    """The unit's CAs, and the chains and certificates that came with a desired status."""

    roots: list[x509.Certificate]
    chains: Mapping[str, tuple[str, ...]]
    certificates: Mapping[str, bytes]

    def signer(self, signature: Signature, *, of_status: bool = False) -> Signer:
        if not self.roots:
            raise IntegrityError("there is no CA to check its signature against; name the unit's with --ca")
        algorithm, scheme = _algorithms(signature)
        leaf, *others = self._chain(signature)
        validate_chain(leaf, others, self.roots, signature.time)
        if of_status and not may_sign_statuses(leaf):
            raise IntegrityError(f"the certificate {subject_of(leaf)} was not issued for code signing")
        return Signer(rsa_key_of(leaf), algorithm, scheme, signature.value)

    def signed_digest(self, signature: Signature) -> bytes | None:
        """The digest that a signature covers, which PKCS#1 v1.5 lets us read. It says nothing of who signed."""
        try:
            algorithm, scheme = _algorithms(signature)
            return rsa_key_of(self._chain(signature)[0]).recover_data_from_signature(signature.value, scheme, algorithm)
        except (IntegrityError, InvalidSignature, *_BROKEN):
            return None

    def _chain(self, signature: Signature) -> list[x509.Certificate]:
        labels = self.chains.get(signature.chain, ())
        if not labels or not set(labels) <= self.certificates.keys():
            raise IntegrityError(f"the chain {quoted(signature.chain)}, or a certificate of it, is missing")
        try:
            return [x509.load_der_x509_certificate(self.certificates[label]) for label in labels]
        except _BROKEN:
            raise IntegrityError(f"the chain {quoted(signature.chain)} has a broken certificate") from None


def _algorithms(signature: Signature) -> tuple[hashes.HashAlgorithm, padding.AsymmetricPadding]:
    kind, digest, scheme = (*signature.algorithm.upper().split("/", 2), "", "")[:3]
    if kind != "RSA" or digest not in ("", *_HASHES) or scheme not in ("", "PKCS1V1_5", "PSS"):
        raise IntegrityError(f"its signature has the unknown algorithm {quoted(signature.algorithm)}")
    algorithm = _HASHES[digest or "SHA256"]
    return algorithm, padding.PSS(padding.MGF1(algorithm), padding.PSS.AUTO) if scheme == "PSS" else padding.PKCS1v15()


def validate_chain(
    leaf: x509.Certificate, others: list[x509.Certificate], roots: list[x509.Certificate], time: datetime
) -> None:
    """As on an AosCore unit, any extended key usage will do."""
    authority = ExtensionPolicy.permit_all().require_present(x509.BasicConstraints, Criticality.AGNOSTIC, None)
    verifier = (
        verification.PolicyBuilder()
        .store(verification.Store(roots))
        .time(time)
        .extension_policies(
            ca_policy=authority.may_be_present(x509.KeyUsage, Criticality.AGNOSTIC, _may_issue),
            ee_policy=ExtensionPolicy.permit_all(),
        )
        .build_client_verifier()
    )
    try:
        if not leaf.not_valid_before_utc <= time <= leaf.not_valid_after_utc:
            raise ValueError(f"it is valid from {leaf.not_valid_before_utc} to {leaf.not_valid_after_utc}")
        if leaf.version is x509.Version.v1:
            _check_issuers(verifier.verify(_issuer(leaf, [*roots, *others]), others).chain)
        else:
            verifier.verify(leaf, others)
    except (verification.VerificationError, x509.ExtensionNotFound, *_BROKEN) as error:
        reason = str(error).removeprefix("validation failed: ").partition(" (encountered")[0][:200]
        reason = "no issuer of it leads there" if "no interior errors" in reason else reason
        raise IntegrityError(
            f"the certificate {subject_of(leaf)} has no valid chain to the unit's CA at {time}: {reason}"
        ) from None


def _may_issue(_policy: object, _certificate: object, usage: x509.KeyUsage | None) -> None:
    if usage and not usage.key_cert_sign:
        raise ValueError("an issuer may not sign certificates")


def _issuer(leaf: x509.Certificate, candidates: list[x509.Certificate]) -> x509.Certificate:
    """The library takes no certificate of version 1, which `openssl x509 -req` makes. That one link is checked here."""
    for candidate in (
        candidates if isinstance(leaf.signature_hash_algorithm, tuple(map(type, _HASHES.values()))) else ()
    ):
        with suppress(InvalidSignature, *_BROKEN):
            leaf.verify_directly_issued_by(candidate)
            return candidate
    raise ValueError("its issuer is unknown")


def _check_issuers(chain: list[x509.Certificate]) -> None:
    """The library has taken the first of these for a leaf, and so has not checked it as an issuer, or counted it."""
    for below, certificate in enumerate(chain):
        constraints = certificate.extensions.get_extension_for_class(x509.BasicConstraints).value
        if not constraints.ca or (constraints.path_length is not None and constraints.path_length < below):
            raise ValueError("an issuer is not a CA, or may not have so many below it")
    with suppress(x509.ExtensionNotFound):
        _may_issue(None, None, chain[0].extensions.get_extension_for_class(x509.KeyUsage).value)
