"""Making a private key, and the request for its certificate. The key never leaves the machine that made it."""

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from ocistore.crypto.keys import PrivateKey


def new_key(bits: int = 2048) -> rsa.RSAPrivateKey:
    """It is RSA, which is all that AosCore and aos-signer take."""
    return rsa.generate_private_key(65537, bits)


def key_pem(key: PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def chain_pem(*certificates: x509.Certificate) -> bytes:
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in certificates)


def without_root(chain: str) -> bytes:
    """What a TLS client shows of its chain. The server has the root, and would only spend time on reading it again."""
    leaf, *above = x509.load_pem_x509_certificates(chain.encode())
    return chain_pem(leaf, *(each for each in above if each.issuer != each.subject))


def request_for(key: PrivateKey, common_name: str) -> str:
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
    request = x509.CertificateSigningRequestBuilder().subject_name(name).sign(key, hashes.SHA256())
    return request.public_bytes(serialization.Encoding.PEM).decode()


def certificate_fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()
