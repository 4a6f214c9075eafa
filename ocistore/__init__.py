"""A content-addressable OCI image store for edge devices. `docs/python-api.md` describes what is exported here.

Every name here is a promise. The modules below are not: they may change in any release.
"""

from ocistore.api.store import Store
from ocistore.api.values import (
    Bundle,
    Change,
    Damage,
    Freed,
    ImageDetails,
    Item,
    ItemDetails,
    LayerDetails,
    PartitionAlert,
    PartitionUsage,
    UnitConfig,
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
    "Bundle",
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
    "PartitionAlert",
    "PartitionUsage",
    "Progress",
    "StateError",
    "Store",
    "UnitConfig",
    "Usage",
    "UsageError",
    "Written",
    "__version__",
]
