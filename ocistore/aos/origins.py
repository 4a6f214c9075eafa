"""Origins: the fingerprints by which an item is known to have come from a package or a deployment bundle.

They are kept in the item's record. An item that was imported from anything else has none.
"""

from ocistore.spec.digest import Digest

_BUNDLE = "bundle:"


def of_checksum(checksum: bytes) -> str:
    """Stands for a package as it is served. It changes whenever the package is encrypted again."""
    return f"checksum:{checksum.hex()}"


def of_signed(digest: bytes) -> str:
    """Stands for a package's plaintext, by the digest that its signature covers."""
    return f"signed:{digest.hex()}"


def of_bundle(digest: Digest) -> str:
    return _BUNDLE + digest.hex


def is_of_package(origin: str) -> bool:
    return not origin.startswith(_BUNDLE)
