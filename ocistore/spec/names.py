"""An item's name and version, and the form that they take in a path."""

import re
from typing import NamedTuple

from ocistore.errors import UsageError, quoted
from ocistore.spec import limits

ITEM_TYPES = ("service", "layer", "component")
UNIT_OR_USER = r"[A-Za-z0-9][A-Za-z0-9._:@-]{0,63}"
"""What a fleet takes as the name of either. It goes into a certificate."""


class ItemName(NamedTuple):
    """The name and the version that stand for an item in a store."""

    name: str
    version: str

    @classmethod
    def of(cls, name: str, version: str) -> "ItemName":
        return cls(check_name(name, "name"), check_name(version, "version"))

    @classmethod
    def parse(cls, text: str, default_version: str = "latest") -> "ItemName":
        """From `NAME[:VERSION]`. As in an image reference, a colon before a slash belongs to the name."""
        name, colon, version = text.rpartition(":")
        return cls.of(name, version) if colon and "/" not in version else cls.of(text, default_version)

    @classmethod
    def from_reference(cls, reference: str) -> "ItemName":
        """From an image reference, shortened as Docker shows it."""
        reference, _, digest = reference.partition("@")
        short = re.sub(r"^(index\.)?docker\.io/(library/(?=[^/]*$))?", "", reference)
        return cls.parse(short, digest.replace(":", "-")[:19] or "latest")

    def __str__(self) -> str:
        return f"{self.name}:{self.version}"


def check_name(text: str, what: str) -> str:
    """Refuse what cannot be one name in a directory, or would not be safe on a terminal."""
    if text in ("", ".", "..") or not text.isprintable():
        raise UsageError(f"{quoted(text)} cannot be a {what}: it must be printable text, and not empty, '.' or '..'")
    if len(path_name(text).encode()) > limits.NAME_LENGTH:
        raise UsageError(f"the {what} {quoted(text, 40)} is longer than {limits.NAME_LENGTH} bytes")
    return text


def path_name(text: str) -> str:
    """Percent-encode what has a meaning in a path or a mount option."""
    return re.sub(r"[%/:,\\]", lambda match: f"%{ord(match[0]):02X}", text)
