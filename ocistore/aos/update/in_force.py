"""The requests that brought the items which are in force. They are kept so that a damaged item can be fetched again.

There may be several, since a desired status changes only the types of item that it has a list for.
"""

from collections.abc import Collection

from ocistore.aos.update.codec import Notes, decode_request, encode_request, load_state
from ocistore.aos.update.request import Request
from ocistore.aos.update.state import ItemState
from ocistore.store.catalog import Catalog
from ocistore.store.health.marks import load_marks

_NOTE = "requests in force"


def requests_in_force(catalog: Catalog) -> dict[str, Request]:
    """By the type of item."""
    return {kind: decode_request(entry) for entry in catalog.note(_NOTE) or () for kind in entry["types"]}


def in_force_notes(catalog: Catalog, request: Request, types: Collection[str]) -> Notes:
    """What records that a request has brought the items of these types."""
    grouped: dict[Request, list[str]] = {}
    for kind, each in sorted((requests_in_force(catalog) | dict.fromkeys(types, request)).items()):
        grouped.setdefault(each, []).append(kind)
    return {_NOTE: [encode_request(each) | {"types": kinds} for each, kinds in grouped.items()] or None}


def damaged_items(catalog: Catalog) -> list[ItemState]:
    """The items in force that are marked as damaged. Shared layers come first, since services are built on them."""
    names = {item.name for item in map(catalog.by_id, load_marks(catalog)) if item}
    found = [item for item in load_state(catalog).reached if item.name in names] if names else []
    return sorted(found, key=lambda item: item.type != "layer")
