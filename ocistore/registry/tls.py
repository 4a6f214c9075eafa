"""What a client trusts, and its own certificate. They are found as Docker and podman find them."""

import glob
import os
import ssl

from ocistore.errors import UsageError
from ocistore.registry.access import Access
from ocistore.spec import limits
from ocistore.spec.pem import der_blocks

_CERT_DIRECTORIES = "~/.config/containers/certs.d", "/etc/containers/certs.d", "/etc/docker/certs.d"


def tls_context(access: Access, host: str) -> ssl.SSLContext:
    """In a directory of certificates, `*.crt` are CAs, and a `*.cert` with its `*.key` is ours."""
    context, chosen = ssl.create_default_context(), access.cert_dir
    # Python 3.13 changed both. These are Go's: a CA need not be a root, nor have every extension of RFC 5280.
    context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    if not access.tls_verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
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


def _certificates_in(path: str) -> bytes:
    with open(path, "rb") as file:
        return b"".join(der_blocks(file.read(limits.DOCUMENT_SIZE), "CERTIFICATE"))
