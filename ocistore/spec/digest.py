"""Digests. Only a validated one is a `Digest`, so any `Digest` is safe in a path."""

import re
from typing import Self

from ocistore.errors import FormatError, quoted

_FORM = re.compile(r"sha256:[0-9a-f]{64}")


class Digest(str):
    """A sha256 in OCI's form: `sha256:` and 64 hex digits."""

    __slots__ = ()

    def __new__(cls, text: str) -> Self:
        if not _FORM.fullmatch(text):
            raise FormatError(f"{quoted(text)} is not a digest: expected sha256: and 64 lower-case hex digits")
        return super().__new__(cls, text)

    @classmethod
    def of(cls, data: bytes) -> Self:
        import hashlib  # Late: it loads OpenSSL, which listing items does not need.

        return cls.from_raw(hashlib.sha256(data).digest())

    @classmethod
    def from_raw(cls, raw: bytes) -> Self:
        return cls("sha256:" + raw.hex())

    @property
    def hex(self) -> str:
        return self[7:]

    @property
    def raw(self) -> bytes:
        return bytes.fromhex(self[7:])

    @property
    def short(self) -> str:
        return self[7:19]
