"""A deployment bundle's `package.sign`: a JWT that lists the SHA3-512 of its two files."""

import base64
from contextlib import suppress

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from ocistore.crypto.keys import load_certificates, rsa_key_of
from ocistore.errors import FormatError, IntegrityError
from ocistore.progress import Progress
from ocistore.spec.fields import Fields
from ocistore.transfer.sources.files import Files, chunks_of, document_in

CONFIG, CONTENT, _SIGNATURE = "config.yaml", "batch.tar.gz", "package.sign"


def check_bundle(files: Files, cert: str | None, progress: Progress) -> None:
    """Check the bundle's files against its signature. With no certificate that shows damage, but not who made it."""
    if files.size(_SIGNATURE) is None:
        if cert:
            raise IntegrityError(f"the bundle has no {_SIGNATURE}")
        return
    try:
        signed, _, signature = document_in(files, _SIGNATURE).strip().rpartition(b".")
        header, payload = (Fields.parse(_decoded(part), _SIGNATURE) for part in signed.split(b"."))
        if cert and not (header.text("alg") == "RS256" and _is_signed(signed, _decoded(signature), cert)):
            raise IntegrityError(f"the bundle's signature is not one that {cert} made with RS256")
        stated = {
            entry.text("name"): (entry.text("hash").lower(), entry.integer("size"))
            for entry in payload.sections("data")
        }
    except (ValueError, FormatError):
        raise IntegrityError(f"the bundle's {_SIGNATURE} is damaged") from None
    for name in (CONFIG, CONTENT):
        digest = hashes.Hash(hashes.SHA3_512())
        with progress.task(f"checking {name}", files.size(name)) as advance:
            for chunk in chunks_of(files, name):
                digest.update(chunk)
                advance(len(chunk))
        if stated.get(name) != (digest.finalize().hex(), files.size(name)):
            raise IntegrityError(f"the bundle's {name} is not the one that its signature lists")


def _decoded(part: bytes) -> bytes:
    return base64.urlsafe_b64decode(part + b"==")


def _is_signed(signed: bytes, signature: bytes, cert: str) -> bool:
    for certificate in load_certificates(cert):
        with suppress(InvalidSignature, IntegrityError):
            rsa_key_of(certificate).verify(signature, signed, padding.PKCS1v15(), hashes.SHA256())
            return True
    return False
