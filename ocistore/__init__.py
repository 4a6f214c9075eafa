"""A content-addressable OCI image store for edge devices. `docs/python-api.md` describes what is exported here.

Every name here is a promise. The modules below are not: they may change in any release.
"""

import importlib
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from ocistore.api.item import Imported, Item
    from ocistore.api.store import Store
    from ocistore.api.values import (
        Alert,
        Bundle,
        Change,
        ContainerdImage,
        Damage,
        Freed,
        ImageDetails,
        Instance,
        ItemDetails,
        ItemStatus,
        LayerDetails,
        Login,
        LogLine,
        PartitionAlert,
        PartitionUsage,
        Published,
        ResourceUsage,
        SignatureDetails,
        UnitConfig,
        UnitStatus,
        Update,
        Upgrade,
        Usage,
        Written,
    )

__all__ = [
    "Alert",
    "Bundle",
    "Change",
    "ContainerdImage",
    "Damage",
    "FormatError",
    "Freed",
    "ImageDetails",
    "Imported",
    "Instance",
    "IntegrityError",
    "Item",
    "ItemDetails",
    "ItemStatus",
    "LayerDetails",
    "LimitError",
    "LogLine",
    "Login",
    "NoSpaceError",
    "NotFoundError",
    "OcistoreError",
    "PartitionAlert",
    "PartitionUsage",
    "Progress",
    "Published",
    "ResourceUsage",
    "SignatureDetails",
    "StateError",
    "Store",
    "UnitConfig",
    "UnitStatus",
    "Update",
    "Upgrade",
    "Usage",
    "UsageError",
    "Written",
    "__version__",
]


def __getattr__(name: str) -> object:
    """The API is loaded when it is first used, so that a short command pays only for its own part of it."""
    if name not in __all__:
        raise AttributeError(f"module 'ocistore' has no attribute {name!r}")
    module = {"Store": "store", "Item": "item", "Imported": "item"}.get(name, "values")
    return getattr(importlib.import_module(f"ocistore.api.{module}"), name)
