"""Encrypted layers, as skopeo, podman and containerd's imgcrypt write them.

Each layer has a key of its own. Its descriptor's annotations hold that key, wrapped for each recipient.
"""

import base64
import hmac
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from ocistore.crypto.keys import PrivateKey, private_key_in
from ocistore.crypto.wrappings import UNWRAPPERS
from ocistore.errors import FormatError, IntegrityError, UsageError, quoted
from ocistore.spec import limits
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.pem import text_of

_PREFIX = "org.opencontainers.image.enc."
_CIPHER = "AES_256_CTR_HMAC_SHA256"


class LayerKey(NamedTuple):
    """The secret of one layer, and the MAC that its ciphertext must have."""

    key: bytes
    nonce: bytes
    mac: bytes

    def decrypted(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """The compressed layer. It is proven only once the last chunk has been taken."""
        decryptor = Cipher(algorithms.AES(self.key), modes.CTR(self.nonce)).decryptor()
        mac = hmac.new(self.key, digestmod="sha256")
        for chunk in chunks:
            mac.update(chunk)
            yield decryptor.update(chunk)
        if not hmac.compare_digest(mac.digest(), self.mac):
            raise IntegrityError("its HMAC does not match, so it is not what was encrypted with its key")


def load_decryption_keys(paths: Sequence[str]) -> list[PrivateKey]:
    """A directory stands for the files in it. Certificates and public keys are passed over."""
    keys = []
    for path in (file for each in paths for file in _files_at(each)):
        data = read_document(path, "the decryption key")
        if "-----BEGIN" in text_of(data) and "PRIVATE KEY" not in text_of(data):
            continue
        if not isinstance(key := private_key_in(data, path), PrivateKey):
            raise UsageError(f"the key in {path} is neither RSA nor on an elliptic curve")
        keys.append(key)
    if not keys:
        raise UsageError(f"there is no private key in {', '.join(paths)}")
    return keys


def unwrap(annotations: Mapping[str, str], keys: Sequence[PrivateKey]) -> LayerKey:
    """Try each of our keys on each recipient, since none is named."""
    fields = Fields({key.removeprefix(_PREFIX): text for key, text in annotations.items()}, "its annotations")
    fields.require("pubopts")
    options = Fields.parse(fields.base64("pubopts"), "its encryption options")
    if options.text("cipher") != _CIPHER:
        raise FormatError(f"its cipher is {quoted(options.text('cipher'))}, and ocistore reads only {_CIPHER}")
    wrapped = [(kind, text) for kind in UNWRAPPERS for text in fields.text(f"keys.{kind}").split(",") if text]
    if not wrapped:
        raise FormatError("its key is wrapped neither as JWE nor as PKCS #7; encrypt it with --encryption-key jwe:PEM")
    tries = 0
    for kind, text in wrapped:
        try:
            recipients = UNWRAPPERS[kind](base64.b64decode(text, validate=True))
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
            raise FormatError(f"its key, wrapped as {kind}, is malformed") from None
        limits.check(tries := tries + len(recipients), limits.WRAPPED_KEYS, "the number of its recipients")
        for secret in filter(None, (recipient.open(key) for recipient in recipients for key in keys)):
            return _layer_key(Fields.parse(secret, "its key"), options.base64("hmac"))
    raise IntegrityError("it is encrypted for others: no decryption key opens it")


def _layer_key(secret: Fields, mac: bytes) -> LayerKey:
    """Its `digest` is left alone: skopeo puts that of either form of the layer there, and the diff_id is checked."""
    found = LayerKey(secret.base64("symkey"), secret.section("cipheroptions").base64("nonce"), mac)
    if (len(found.key), len(found.nonce)) != (32, 16):
        raise FormatError("its key or its nonce has the wrong length")
    return found


def _files_at(path: str) -> list[str]:
    if not os.path.isdir(path):
        return [path]
    return sorted(entry.path for entry in os.scandir(path) if entry.is_file() and not entry.name.startswith("."))
