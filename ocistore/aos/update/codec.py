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
from ocistore.aos.update.state import Failure, ItemState, Stage, UpdateState
from ocistore.registry.access import Access
from ocistore.spec.image_keys import ImageKeys
from ocistore.spec.instances import DesiredInstances
from ocistore.spec.names import ItemName
from ocistore.store.catalog import AWAITED, Catalog

Notes = Mapping[str, object]

_STATE, _TRIAL, _ERROR, _REQUEST = "update", "update trial", "update error", "update request"
SEQUENCE = "status sequence"
_FORMER, _FAILURES, _PLACEMENT = "former items", "update failures", "instance placement"
VERDICTS = "update verdicts"
_DUE = "update due"
"""The date at which the daemon should take the update up again."""
_DEADLINE = "update deadline"
"""When its ttl runs out, by the store's own clock. The desired status says so too, but may need a key to be read."""

LONGEST_SLEEP = 3600
NO_REQUEST: Notes = dict.fromkeys((_REQUEST, AWAITED, _DUE, _DEADLINE))
_STAGES = {stage.value: stage for stage in Stage}


def load_state(catalog: Catalog) -> UpdateState:
    """The state of the update.

    One that was spoiled before the catalog had a copy counts as none, so that a new desired status can be taken.
    """
    try:
        return _decode_state(catalog.notes(_STATE, _TRIAL, _FORMER, _ERROR, _FAILURES, _PLACEMENT, VERDICTS))
    except (LookupError, TypeError, AttributeError):
        return UpdateState(verdicts=catalog.note(VERDICTS) or 0)


def _decode_state(notes: dict[str, Any]) -> UpdateState:
    document, failure = notes[_STATE] or {}, notes[_ERROR]
    reached, rows = tuple(map(_decode_item, document.get("reached", ()))), document.get("instances", ())
    # The first release rewrites `update`, and leaves the newer notes behind.
    trial = (any(item.stage is Stage.TRIAL for item in reached) and notes[_TRIAL]) or {}
    placed = notes[_PLACEMENT] if [row[:3] for row in notes[_PLACEMENT] or ()] == rows else None
    failures = notes[_FAILURES] or {}
    return UpdateState(
        protocol=document.get("protocol", 5),
        reached=reached,
        pending=tuple(map(_decode_item, document.get("pending", ()))),
        previous=tuple(map(_decode_item, trial.get("items", ()))),
        former=tuple(map(_decode_item, notes[_FORMER] or ())),
        waiting=document.get("waiting"),
        error=failure["message"] if failure and failure["of"] == _fingerprint(document) else None,
        began=document.get("began", 0),
        triggered=document.get("triggered", False),
        revived=tuple(document.get("revived", ())),
        instances=tuple(map(_decode_instances, placed or (row[:3] for row in rows))),
        unit_config=document.get("unit_config"),
        unit_config_error=document.get("unit_config_error"),
        previous_instances=tuple(map(_decode_instances, trial.get("instances", ()))),
        boots=tuple(trial.get("boots", ())),
        failures=tuple(
            Failure(_decode_item(each), each["exit_code"], tuple(each["origins"]), each["culprit"])
            for each in failures.get("failed", ())
        ),
        abandoned=tuple(map(_decode_item, failures.get("items", ()))),
        abandoned_instances=tuple(map(_decode_instances, failures.get("instances", ()))),
        verdicts=notes[VERDICTS] or 0,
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
    trial = _encode_status(state.previous, state.previous_instances) | {"boots": state.boots}
    failed = [
        _encode_item(each.item) | {"exit_code": each.exit_code, "origins": each.origins, "culprit": each.is_culprit}
        for each in state.failures
    ]
    is_placed = any(each != DesiredInstances(*each[:3]) for each in state.instances)
    return {
        _STATE: document,
        _TRIAL: trial if state.is_on_trial else None,
        _FAILURES: _encode_status(state.abandoned, state.abandoned_instances) | {"failed": failed} if failed else None,
        _PLACEMENT: list(map(_encode_instances, state.instances)) if is_placed else None,
        VERDICTS: state.verdicts or None,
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
        image_keys=ImageKeys(
            tuple(means.get("verify_keys", ())), means.get("policy", ""), tuple(means.get("decryption_keys", ()))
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
        "verify_keys": list(options.image_keys.verify_keys),
        "policy": options.image_keys.policy,
        "decryption_keys": list(options.image_keys.decryption_keys),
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


def _encode_status(items: tuple[ItemState, ...], instances: tuple[DesiredInstances, ...]) -> dict[str, object]:
    return {"items": list(map(_encode_item, items)), "instances": list(map(_encode_instances, instances))}


def _encode_instances(each: DesiredInstances) -> list[object]:
    return [each.item, each.subject, each.number, each.priority, each.labels, each.needs_subject]


def _decode_instances(row: list[Any]) -> DesiredInstances:
    plain = DesiredInstances(item=row[0], subject=row[1], number=row[2])
    return plain._replace(priority=row[3], labels=tuple(row[4]), needs_subject=row[5]) if row[3:] else plain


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
