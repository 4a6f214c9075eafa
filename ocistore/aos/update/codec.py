"""An update's state and request, as notes in the catalog. The keys are disk format, whatever the fields are called.

A key that is unknown is passed over. The first release refuses one in `update`, so what is newer has a note of its own.
"""

import base64
import json
import time
from binascii import crc32
from collections.abc import Mapping
from typing import Any

from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.aos.update.state import ItemState, Stage, UpdateState
from ocistore.registry.access import Access
from ocistore.spec.instances import DesiredInstances
from ocistore.spec.names import ItemName
from ocistore.store.catalog import AWAITED, Catalog

Notes = Mapping[str, object]

_STATE, _TRIAL, _ERROR, _REQUEST = "update", "update trial", "update error", "update request"
_FORMER = "former items"
_DUE = "update due"
"""The date at which the daemon should take the update up again."""
_DEADLINE = "update deadline"
"""When its ttl runs out, by the store's own clock. The desired status says so too, but may need a key to be read."""

LONGEST_SLEEP = 3600
NO_REQUEST: Notes = dict.fromkeys((_REQUEST, AWAITED, _DUE, _DEADLINE))
_STAGES = {stage.value: stage for stage in Stage}


def load_state(catalog: Catalog) -> UpdateState:
    """One that was spoiled before the catalog had a copy counts as none, so that a new desired status can be taken."""
    try:
        return _decode_state(catalog.notes(_STATE, _TRIAL, _FORMER, _ERROR))
    except (LookupError, TypeError, AttributeError):
        return UpdateState()


def _decode_state(notes: dict[str, Any]) -> UpdateState:
    document, failure = notes[_STATE] or {}, notes[_ERROR]
    return UpdateState(
        protocol=document.get("protocol", 5),
        reached=tuple(map(_decode_item, document.get("reached", ()))),
        pending=tuple(map(_decode_item, document.get("pending", ()))),
        previous=tuple(map(_decode_item, notes[_TRIAL] or ())),
        former=tuple(map(_decode_item, notes[_FORMER] or ())),
        waiting=document.get("waiting"),
        error=failure["message"] if failure and failure["of"] == _fingerprint(document) else None,
        began=document.get("began", 0),
        triggered=document.get("triggered", False),
        revived=tuple(document.get("revived", ())),
        instances=tuple(
            DesiredInstances(item=row[0], subject=row[1], number=row[2]) for row in document.get("instances", ())
        ),
        unit_config=document.get("unit_config"),
        unit_config_error=document.get("unit_config_error"),
    )


def state_notes(state: UpdateState) -> Notes:
    document = {
        "protocol": state.protocol,
        "reached": list(map(_encode_item, state.reached)),
        "pending": list(map(_encode_item, state.pending)),
        "waiting": state.waiting,
        "began": state.began,
        "triggered": state.triggered,
        "revived": state.revived,
        "instances": [[each.item, each.subject, each.number] for each in state.instances],
        "unit_config": state.unit_config,
        "unit_config_error": state.unit_config_error,
    }
    return {
        _STATE: document,
        _TRIAL: list(map(_encode_item, state.previous)) or None,
        _FORMER: list(map(_encode_item, state.former)) or None,
        _ERROR: {"message": state.error, "of": _fingerprint(document)} if state.error else None,
    }


def load_request(catalog: Catalog) -> Request | None:
    try:
        return decode_request(catalog.note(_REQUEST))
    except (LookupError, TypeError, ValueError):  # There is none, or it is spoiled.
        return None


def decode_request(document: dict[str, Any]) -> Request:
    means = document["means"]
    options = ApplyOptions(
        ca=means.get("ca"),
        key=means.get("key"),
        cert=means.get("cert"),
        registry=means.get("registry"),
        allow_unsigned=means.get("allow_unsigned", False),
        access=Access(
            tls_verify=means.get("tls_verify", True), cert_dir=means.get("cert_dir"), authfile=means.get("authfile")
        ),
    )
    return Request(
        document=base64.b64decode(document["document"]),
        blob_urls=base64.b64decode(document["blob_urls"]),
        origin=document["origin"],
        options=options,
    )


def request_notes(request: Request, downloads: list[str], deadline: float) -> Notes:
    """`downloads` are the keys of those that gc must leave alone."""
    return {_REQUEST: encode_request(request), AWAITED: downloads, _DEADLINE: deadline}


def encode_request(request: Request) -> dict[str, object]:
    options = request.options
    means = {
        "ca": options.ca,
        "key": options.key,
        "cert": options.cert,
        "registry": options.registry,
        "allow_unsigned": options.allow_unsigned,
        "tls_verify": options.access.tls_verify,
        "cert_dir": options.access.cert_dir,
        "authfile": options.access.authfile,
    }
    return {
        "document": base64.b64encode(request.document).decode(),
        "blob_urls": base64.b64encode(request.blob_urls).decode(),
        "origin": request.origin,
        "means": means,
    }


def due_in(seconds: float | None) -> Notes:
    """Have the daemon go on with the update after this long; with None, not before its deadline."""
    return {_DUE: None if seconds is None else time.time() + min(seconds, LONGEST_SLEEP)}


def load_deadline(catalog: Catalog) -> float | None:
    deadline: float | None = catalog.note(_DEADLINE)
    return deadline


def is_due(catalog: Catalog) -> bool:
    """No date is set further ahead than `LONGEST_SLEEP`, so one that is shows that the clock has gone back."""
    due, deadline = catalog.note(_DUE), load_deadline(catalog)
    return bool(due and not 0 < due - time.time() <= LONGEST_SLEEP) or bool(deadline and catalog.now() > deadline)


def _fingerprint(document: object) -> int:
    """Ties an error to the state that it was recorded with. The first release changes the one and not the other."""
    return crc32(json.dumps(document).encode())


def _encode_item(item: ItemState) -> dict[str, object]:
    return {
        "type": item.type,
        "name": item.name.name,
        "version": item.name.version,
        "digest": item.digest,
        "reported": dict(item.reported),
        "state": item.stage.value,
        "error": item.error,
        "error_code": item.error_code,
    }


def _decode_item(document: dict[str, Any]) -> ItemState:
    return ItemState(
        type=document["type"],
        name=ItemName(document["name"], document["version"]),
        digest=document.get("digest"),
        reported=document.get("reported", {}),
        stage=_STAGES.get(document.get("state", ""), Stage.PENDING),
        error=document.get("error"),
        error_code=document.get("error_code", 0),
    )
