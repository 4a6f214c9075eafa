"""Decrypting packages and CMS envelopes.

A wrong key, bad padding and a bad signature all end in `rejection`, and at the same point. Whoever can send us messages
must not learn which it was, since that would let them decrypt a package by asking.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from ocistore.errors import IntegrityError, quoted
from ocistore.tree.entry import Reader

BLOCK = 16
_KEY_SIZES = {"AES128": 16, "AES192": 24, "AES256": 32}
_OAEP_HASHES = {"RSA/OAEP": hashes.SHA1(), "RSA/OAEP-256": hashes.SHA256(), "RSA/OAEP-512": hashes.SHA512()}


@dataclass(frozen=True)
class Encryption:
    """How a package or an envelope is encrypted, as its sender states it."""

    block_algorithm: str
    iv: bytes
    key: bytes = field(repr=False)
    wrapping: str | None = None
    """How the key is encrypted for the unit; None if it is not."""


def rejection() -> IntegrityError:
    return IntegrityError("it does not decrypt, or its signature is bad: it is for another key, or has been altered")


def content_key(encryption: Encryption, private_key: RSAPrivateKey | None) -> bytes:
    """The AES key. If it cannot be unwrapped it is a random one, which fails later like any other wrong key."""
    cipher, *rest = encryption.block_algorithm.upper().split("/")
    if (
        cipher not in _KEY_SIZES
        or rest[:1] not in ([], ["CBC"])
        or rest[1:] not in ([], [""], ["PKCS7"], ["PKCS7PADDING"])
    ):
        raise IntegrityError(f"its cipher {quoted(encryption.block_algorithm)} is not AES in CBC mode with PKCS7")
    if len(encryption.iv) != BLOCK:
        raise IntegrityError(f"its blockIv must have {BLOCK} bytes")
    key = encryption.key
    if encryption.wrapping is not None:
        wrapping = _wrapping(encryption.wrapping)
        if private_key is None:
            raise IntegrityError("it is encrypted; name the unit's private key with --key")
        try:
            key = private_key.decrypt(key, wrapping)
        except ValueError:
            key = b""
    return key if len(key) == _KEY_SIZES[cipher] else os.urandom(_KEY_SIZES[cipher])


def _wrapping(name: str) -> padding.AsymmetricPadding:
    if name.upper() in ("RSA", "RSA/PKCS1V1_5"):
        return padding.PKCS1v15()
    if name.upper() not in _OAEP_HASHES:
        raise IntegrityError(f"its key is wrapped with the unknown algorithm {quoted(name)}")
    algorithm = _OAEP_HASHES[name.upper()]
    return padding.OAEP(padding.MGF1(algorithm), algorithm, None)


class Decryption:
    """The decryption of one stream. Nothing is raised for bad padding: `is_padded` says so at the end."""

    def __init__(self, key: bytes, iv: bytes) -> None:
        self._cipher = Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor()
        self._last = b""
        self.is_padded = False

    def update(self, chunk: bytes) -> tuple[bytes, memoryview]:
        plain = self._cipher.update(chunk)
        if not plain:
            return b"", memoryview(b"")
        held, self._last = self._last, plain[-BLOCK:]
        return held, memoryview(plain)[:-BLOCK]

    def finish(self) -> bytes:
        unpadder = PKCS7(8 * BLOCK).unpadder()
        try:
            last = unpadder.update(self._last + self._cipher.finalize()) + unpadder.finalize()
        except ValueError:
            return self._last
        self.is_padded = True
        return last


class Plaintext:
    """An encrypted file as a `Reader`. CBC needs only the block before, so no plaintext has to be on the disk."""

    def __init__(self, encrypted: Reader, key: bytes, iv: bytes, size: int) -> None:
        self._encrypted, self._key, self._iv, self._size = encrypted, key, iv, size

    def read(self, offset: int, size: int) -> bytes:
        start, end = offset - offset % BLOCK, min(offset + size, self._size)
        if end <= offset:
            return b""
        iv = self._encrypted.read(start - BLOCK, BLOCK) if start else self._iv
        blocks = self._encrypted.read(start, end + -end % BLOCK - start)
        return Cipher(algorithms.AES(self._key), modes.CBC(iv)).decryptor().update(blocks)[offset - start : end - start]

    def close(self) -> None:
        pass


def encrypted(chunks: Iterable[bytes], key: bytes, iv: bytes) -> Iterator[bytes]:
    cipher, padder = Cipher(algorithms.AES(key), modes.CBC(iv)).encryptor(), PKCS7(8 * BLOCK).padder()
    for chunk in chunks:
        yield cipher.update(padder.update(chunk))
    yield cipher.update(padder.finalize()) + cipher.finalize()
