"""The requests that brought the items which are in force. They are kept so that a damaged item can be fetched again.

There may be several, since a desired status changes only the types of item that it has a list for.
"""

from collections.abc import Collection, Mapping

from ocistore.aos.update.codec import Notes, decode_request, encode_request, load_state
from ocistore.aos.update.request import Request
from ocistore.aos.update.state import ItemState, UpdateState
from ocistore.spec.names import ItemName
from ocistore.store.catalog import Catalog
from ocistore.store.health.damage import known_damage

_NOTE, _PREVIOUS, _LATEST = "requests in force", "previous requests", "latest requests"


def request_of(catalog: Catalog, item: ItemState) -> Request | None:
    return _bringing(_load(catalog, _NOTE), item)


def latest_requests(catalog: Catalog) -> dict[str, Request]:
    """For each type of item the last request that has listed it, even if that was rolled back or changed nothing."""
    return _load(catalog, _LATEST)


def latest_notes(catalog: Catalog, request: Request, listed: Collection[str], state: UpdateState) -> Notes:
    """What records a request for `apply --retry`, if something has failed or still can."""
    if not (state.failures or state.is_on_trial):
        return {}
    return {_LATEST: _encode(latest_requests(catalog) | dict.fromkeys(listed, request))}


def in_force_notes(
    catalog: Catalog, request: Request, types: Collection[str], kept: Collection[ItemName], state: UpdateState
) -> Notes:
    """What records that a request has brought the items of these types, but for those `kept`, and so led to `state`."""
    earlier = _load(catalog, _NOTE)
    requests = {key: each for key, each in earlier.items() if ":" not in key} | dict.fromkeys(types, request)
    for item in state.reached:
        is_older = item.name in kept if item.type in types else str(item.name) in earlier
        if is_older and (older := _bringing(earlier, item)):
            requests[str(item.name)] = older
    previous = catalog.note(_PREVIOUS if load_state(catalog).is_on_trial else _NOTE) or catalog.note(_NOTE)
    return {_NOTE: _encode(requests), _PREVIOUS: previous if state.is_on_trial else None}


def after_rollback(catalog: Catalog) -> Notes:
    return {_NOTE: catalog.note(_PREVIOUS) or catalog.note(_NOTE), _PREVIOUS: None}


def damaged_items(catalog: Catalog) -> list[ItemState]:
    """The items in force that are known to be damaged. Shared layers come first, since services are built on them."""
    names = {item.name for item in map(catalog.by_id, known_damage(catalog)) if item}
    found = [item for item in load_state(catalog).reached if item.name in names] if names else []
    return sorted(found, key=lambda item: item.type != "layer")


def _bringing(requests: Mapping[str, Request], item: ItemState) -> Request | None:
    return requests.get(str(item.name)) or requests.get(item.type)


def _load(catalog: Catalog, note: str) -> dict[str, Request]:
    """By the type of item; or by `NAME:VERSION`, for an item that is older than the rest of its type."""
    return {key: decode_request(entry) for entry in catalog.note(note) or () for key in entry["types"]}


def _encode(requests: Mapping[str, Request]) -> object:
    grouped: dict[Request, list[str]] = {}
    for key, request in sorted(requests.items()):
        grouped.setdefault(request, []).append(key)
    return [encode_request(request) | {"types": keys} for request, keys in grouped.items()] or None
