"""A user's credential: a PKCS#12 file with no password, which aos-signer takes as it is.

It has the user's key and certificate, and the CA that the server is known by. The certificate names the server.
"""

from contextlib import suppress
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import NoEncryption, pkcs12

from ocistore.crypto.keys import common_name_of
from ocistore.errors import UsageError
from ocistore.linux.files import replacing
from ocistore.spec.fields import read_document


class Credential(NamedTuple):
    """A user's key, with its certificate and the CAs."""

    key: RSAPrivateKey
    certificate: x509.Certificate
    authorities: list[x509.Certificate]

    @classmethod
    def load(cls, path: str) -> "Credential":
        data = read_document(path, "the credential")
        with suppress(ValueError):
            key, certificate, authorities = pkcs12.load_key_and_certificates(data, None)
            if isinstance(key, RSAPrivateKey) and certificate and authorities:
                return cls(key, certificate, authorities)
        raise UsageError(f"{path} is not a credential; `ocistore fleet user add` writes one")

    def save(self, path: str) -> None:
        name = common_name_of(self.certificate).encode()
        with replacing(path, 0o600) as file:
            file.write(pkcs12.serialize_key_and_certificates(name, *self, NoEncryption()))

    @property
    def server(self) -> str:
        """Its URL; empty if the certificate names none."""
        with suppress(x509.ExtensionNotFound):
            names = self.certificate.extensions.get_extension_for_class(x509.IssuerAlternativeName).value
            return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), "")
        return ""
