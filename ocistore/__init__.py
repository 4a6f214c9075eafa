"""A content-addressable OCI image store for edge devices. `docs/python-api.md` describes what is exported here.

Every name here is a promise. The modules below are not: they may change in any release.
"""

from ocistore.api.store import Store
from ocistore.api.values import (
    Change,
    Damage,
    Freed,
    ImageDetails,
    Item,
    ItemDetails,
    LayerDetails,
    PartitionUsage,
    Usage,
    Written,
)
from ocistore.errors import (
    FormatError,
    IntegrityError,
    LimitError,
    NoSpaceError,
    NotFoundError,
    OcistoreError,
    StateError,
    UsageError,
)
from ocistore.progress import Progress
from ocistore.version import VERSION as __version__

__all__ = [
    "Change",
    "Damage",
    "FormatError",
    "Freed",
    "ImageDetails",
    "IntegrityError",
    "Item",
    "ItemDetails",
    "LayerDetails",
    "LimitError",
    "NoSpaceError",
    "NotFoundError",
    "OcistoreError",
    "PartitionUsage",
    "Progress",
    "StateError",
    "Store",
    "Usage",
    "UsageError",
    "Written",
    "__version__",
]
