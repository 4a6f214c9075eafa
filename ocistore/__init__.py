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
    Imported,
    Item,
    ItemDetails,
    ItemStatus,
    LayerDetails,
    PartitionAlert,
    PartitionUsage,
    Published,
    UnitConfig,
    UnitStatus,
    Update,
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
    "Imported",
    "IntegrityError",
    "Item",
    "ItemDetails",
    "ItemStatus",
    "LayerDetails",
    "LimitError",
    "NoSpaceError",
    "NotFoundError",
    "OcistoreError",
    "PartitionAlert",
    "PartitionUsage",
    "Progress",
    "Published",
    "StateError",
    "Store",
    "UnitConfig",
    "UnitStatus",
    "Update",
    "Usage",
    "UsageError",
    "Written",
    "__version__",
]
