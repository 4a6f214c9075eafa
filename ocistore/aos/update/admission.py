"""The setting `requireSignedStatus`: refusing a desired status that is unsigned, older, or for another unit."""

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

from ocistore.aos.protocol.desired import parse_signature
from ocistore.aos.protocol.signature import StatusSignature
from ocistore.aos.update.codec import SEQUENCE
from ocistore.aos.update.message import Message
from ocistore.crypto.keys import common_name_of, fingerprint_of
from ocistore.errors import FormatError, IntegrityError, UsageError, quoted, step
from ocistore.store.records import Changes
from ocistore.store.store import Store


def admit(store: Store, message: Message, *, dry_run: bool = False) -> None:
    """Check a status's signature, its unit and its sequence number.

    From now on no status with a lower sequence number is taken, whatever becomes of this one.
    """
    if not store.settings.require_signed_status:
        return
    with step("the desired status is refused"):
        signed = _verified(message)
        _require_addressed(store, message, signed)
        note = {"sequence": signed.sequence, "digest": signed.digest.hex()}

        def is_new() -> bool:
            last = store.catalog.note(SEQUENCE)
            if last and last != note and signed.sequence <= last["sequence"]:
                problem = f"its sequence number is {signed.sequence}, and this unit has had {last['sequence']}"
                raise IntegrityError(f"it is not newer: {problem}. To go back to an old version, publish that again")
            return bool(last != note)

        if is_new() and not dry_run:
            store.catalog.atomically(lambda: is_new() and store.catalog.commit({}, Changes(notes={SEQUENCE: note})))


def _verified(message: Message) -> StatusSignature:
    try:
        signed = parse_signature(message.request.document, message.recipient)
    except (FormatError, RecursionError) as error:
        raise IntegrityError(f"its signature cannot be read: {error}") from None
    if signed is None:
        raise IntegrityError("it is not signed, and the settings have requireSignedStatus")
    signer = message.trust.signer(signed.signature, of_status=True)
    if signer.key == _public_key(message):
        raise IntegrityError("it is signed with the unit's own key")
    if not signer.has_signed(signed.digest):
        raise IntegrityError("its signature does not match")
    return signed


def _require_addressed(store: Store, message: Message, signed: StatusSignature) -> None:
    certificate, key = message.recipient.certificate, _public_key(message)
    own_id = store.settings.system_id or (common_name_of(certificate) if certificate else "")
    if not own_id and not (key and signed.unit_key):
        raise UsageError("this unit has no id to compare with the signed one; set systemId or unitCert")
    if own_id and signed.system_id != own_id:
        raise IntegrityError(f"it is for the unit {quoted(signed.system_id)}, and this is {quoted(own_id)}")
    if key and signed.unit_key not in ("", fingerprint_of(key)):
        raise IntegrityError(f"it is for the unit {quoted(signed.system_id)}, which has another key than this one")


def _public_key(message: Message) -> RSAPublicKey | None:
    return message.recipient.key.public_key() if message.recipient.key else None
