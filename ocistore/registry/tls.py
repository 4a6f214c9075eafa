"""What a client trusts, and its own certificate. They are found as Docker and podman find them."""

import glob
import os
import ssl

from ocistore.errors import UsageError
from ocistore.registry.access import Access
from ocistore.spec import limits
from ocistore.spec.pem import der_blocks

NO_CHECK_TIME = ssl.VerifyFlags(0x200000)
"""OpenSSL's flag for leaving the dates of certificates unchecked."""
_CERT_DIRECTORIES = "~/.config/containers/certs.d", "/etc/containers/certs.d", "/etc/docker/certs.d"


def tls_context(access: Access, host: str) -> ssl.SSLContext:
    """In a directory of certificates, `*.crt` are CAs, and a `*.cert` with its `*.key` is ours."""
    context, chosen = ssl.create_default_context(), access.cert_dir
    # Python 3.13 changed both. These are Go's: a CA need not be a root, nor have every extension of RFC 5280.
    context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    if not access.tls_verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if not access.check_dates:
        context.verify_flags |= NO_CHECK_TIME
    if access.ca_file:
        trust_also(context, access.ca_file)
    if chosen and not os.path.isdir(chosen):
        raise UsageError(f"{chosen} is not a directory of certificates")
    usual = [os.path.expanduser(f"{directory}/{host}") for directory in _CERT_DIRECTORIES if host]
    for directory in [chosen] if chosen else usual:
        for path in sorted(glob.glob(f"{glob.escape(directory)}/*")):
            try:
                if path.endswith(".crt"):
                    context.load_verify_locations(cadata=_certificates_in(path))
                elif path.endswith(".cert"):
                    context.load_cert_chain(path, f"{path.removesuffix('.cert')}.key", password="")
            except (OSError, ValueError):
                what = "certificates" if path.endswith(".crt") else "a certificate, with its plain .key beside it"
                raise UsageError(f"{path} must be readable, and hold {what}") from None
    return context


def trust_also(context: ssl.SSLContext, path: str) -> None:
    try:
        context.load_verify_locations(cadata=_certificates_in(path))
    except (OSError, ValueError):
        raise UsageError(f"{path} must be readable, and hold certificates") from None


def load_identity(context: ssl.SSLContext, pem: bytes) -> None:
    """Give a context its own key and chain. The library reads only files, so it gets one that is in memory."""
    from ocistore.linux import libc

    with open(libc.memory_file(b"identity"), "wb", buffering=0) as file:
        file.write(pem)
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password="")


def _certificates_in(path: str) -> bytes:
    with open(path, "rb") as file:
        return b"".join(der_blocks(file.read(limits.DOCUMENT_SIZE), "CERTIFICATE"))
