"""The choices that a user has about an import."""

from typing import NamedTuple

from ocistore.spec.platform import Platform
from ocistore.transfer.ingest.gate import Gate


class ImportOptions(NamedTuple):
    """The flags of `import`."""

    gate: Gate
    """It has no default, so that no way into the store can forget it."""
    platform: Platform | None = None
    all_platforms: bool = False
    keep_blobs: bool = False
    type: str | None = None
    first_layer_on_top: bool = False
    base: str | None = None
    cert: str | None = None
