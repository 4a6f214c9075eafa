"""Renewing a unit's certificates over its link."""

from cryptography import x509
from sqlalchemy import Connection

from ocistore.aos.link.envelope import Envelope, Json, new_id
from ocistore.errors import OcistoreError, StateError
from ocistore.fleet.authorities import requested_key
from ocistore.fleet.database.tables import units
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links.statuses import error_of, node_of
from ocistore.fleet.records.accounts import SERVER, record
from ocistore.fleet.records.rows import Row, change
from ocistore.fleet.records.units import certify_offline_key, certify_unit, note_dates

_TYPES = "online", "offline"
_LONGEST_WAIT = 3600


class Renewal:
    """The renewals on one link. The key that the unit is known to have stays good until it has used the next."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._is_asked, self._has_confirmed = fleet, False, False
        self._issued: x509.Certificate | None = None

    def notification(self, db: Connection, unit: Row, node: str, now: float) -> Json:
        """A unit that does not answer is asked again later."""
        self._is_asked, where = True, {"node": {"codename": node}}
        change(db, units, unit.id, renew_at=now + min(_LONGEST_WAIT, self._fleet.start.certificate_life / 6))
        return {
            "messageType": "renewCertificatesNotification",
            "correlationId": new_id(),
            "certificates": [
                {"type": kind, **where, "serial": unit.serial if kind == "online" else ""} for kind in _TYPES
            ],
            "unitSecrets": {"version": "1", "nodes": [{**where, "secret": ""}]},
        }

    def issue(self, db: Connection, unit: Row, message: Envelope, now: float) -> Json:
        if not self._is_asked:
            raise StateError("no renewal has been asked for")
        self._is_asked, certificates = False, []
        for kind, request in {each.text("type"): each for each in message.data.sections("requests")}.items():
            if kind in _TYPES:
                chain = self._certify(db, unit, kind, request.text("csr"), now)
                certificates.append({"type": kind, "node": {"codename": node_of(request)}, "certificateChain": chain})
        return message.reply("issuedUnitCertificates", certificates=certificates)

    def confirm(self, db: Connection, unit: Row, message: Envelope, now: float) -> None:
        entries = [each for each in message.data.sections("certificates") if each.text("type") == "online"]
        if error := next(filter(None, map(error_of, entries)), ""):
            raise OcistoreError(f"the unit cannot install its certificate: {error}")
        if entries and self._issued:
            note_dates(db, unit.id, self._issued)
            record(db, now, SERVER, "renewed a certificate", unit.system_uid)
            self._issued, self._has_confirmed = None, True

    def _certify(self, db: Connection, unit: Row, kind: str, request: str, now: float) -> str:
        key = requested_key(request, unit.system_uid)
        if kind == "offline":
            return certify_offline_key(self._fleet, unit.system_uid, key, now)
        known_key, self._has_confirmed = unit.key if self._has_confirmed else unit.former_key or unit.key, False
        chain = certify_unit(db, self._fleet, unit, key, now, former_key=known_key)
        self._issued = x509.load_pem_x509_certificate(chain.encode())
        return chain
