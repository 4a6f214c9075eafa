"""The signature of a whole desired status. It stands under a key of our own, which a stock unit ignores."""

import base64
import hashlib
import json
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from ocistore.aos.protocol.own_keys import SIGNATURE
from ocistore.crypto.trust import Signature
from ocistore.errors import IntegrityError, quoted
from ocistore.spec.fields import Fields

_CONTEXT = b"ocistore desired status\0"
"""It comes before what is signed, so that no package's signature can pass for that of a status."""


class StatusSignature(NamedTuple):
    """What a desired status says of its signature, not yet checked. The signature covers all the other fields."""

    system_id: str
    unit_key: str
    """The sha256 of the unit's public key, in hex; or empty."""
    sequence: int
    signature: Signature
    digest: bytes

    @classmethod
    def read(cls, status: Fields) -> "StatusSignature | None":
        if SIGNATURE not in status.original:
            return None
        fields = status.section(SIGNATURE)
        fields.require("systemId", "sequence", "value")
        return cls(
            fields.text("systemId"),
            fields.text("unitKey"),
            fields.integer("sequence") or 0,
            read_signature(fields),
            digest_of(status.original),
        )


def digest_of(status: Mapping[str, object]) -> bytes:
    """The sha256 that is signed: of the status without the signature's value, with sorted keys, in compact ASCII."""
    stated = status[SIGNATURE]
    unsigned = {key: value for key, value in stated.items() if key != "value"} if isinstance(stated, dict) else stated
    text = json.dumps({**status, SIGNATURE: unsigned}, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(_CONTEXT + text.encode()).digest()


def read_signature(fields: Fields) -> Signature:
    """The fields that a status's signature has in common with a package's."""
    fields.ignore("ocspValues")
    return Signature(
        fields.text("chainName"), fields.text("alg"), fields.base64("value"), _time(fields.text("trustedTimestamp"))
    )


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise IntegrityError(f"a signature's trustedTimestamp must be a time, not {quoted(text, 40)}") from None


def about_signature(chain_name: str, time: str) -> dict[str, object]:
    """The fields of a signature that ocistore makes, but for its `value`."""
    return {"chainName": chain_name, "alg": "RSA/SHA256", "trustedTimestamp": time}


def signed_status(
    status: Mapping[str, object], stated: dict[str, object], sign: Callable[[bytes], bytes]
) -> dict[str, object]:
    """A desired status with a signature that also covers what is `stated` in it. `sign` takes a SHA-256."""
    value = sign(digest_of({**status, SIGNATURE: stated}))
    return {**status, SIGNATURE: stated | {"value": base64.b64encode(value).decode()}}
