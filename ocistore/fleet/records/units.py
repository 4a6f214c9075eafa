"""A unit's identity and its presence."""

from collections.abc import Iterable

from cryptography import x509
from sqlalchemy import ColumnElement, Connection, bindparam, select, update

from ocistore.crypto.keys import common_name_of, fingerprint_of
from ocistore.crypto.requests import chain_pem
from ocistore.fleet.authorities import PublicKey, renewal_time
from ocistore.fleet.database.tables import units
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.rows import Row, batched, change

_KEYS_OF = select(units.c.id, units.c.system_uid, units.c.key, units.c.former_key).where(
    units.c.system_uid == bindparam("name")
)


def certify_unit(db: Connection, fleet: Fleet, unit: Row, key: PublicKey, now: float, *, former_key: str = "") -> str:
    """Returns the chain of its online certificate, as PEM. `former_key` stays good until this one has been used."""
    life = fleet.start.certificate_life
    certificate = fleet.authorities.for_unit(unit.system_uid, key, fleet.address, now, life)
    change(db, units, unit.id, key=fingerprint_of(key), former_key=former_key)
    if not unit.serial:
        note_dates(db, unit.id, certificate)
    return chain_pem(certificate, fleet.authorities.units.certificate).decode()


def certify_offline_key(fleet: Fleet, system_uid: str, key: PublicKey, now: float) -> str:
    """Its key is not recorded, so it cannot open a link."""
    certificate = fleet.authorities.for_unit(system_uid, key, fleet.address, now, fleet.start.certificate_life)
    return chain_pem(certificate, fleet.authorities.units.certificate).decode()


def unit_of(db: Connection, certificate: x509.Certificate) -> Row | None:
    """Of a certificate that the units' CA has issued. None if the unit has been deleted, or has another key since."""
    unit = db.execute(_KEYS_OF, {"name": common_name_of(certificate)}).first()
    return unit if unit and fingerprint_of(certificate.public_key()) in (unit.key, unit.former_key) else None


def note_certificate(db: Connection, unit: Row, certificate: x509.Certificate) -> None:
    """The one that a unit comes with decides when it is renewed, so a renewal that was cut off is done again."""
    if unit.former_key and unit.key == fingerprint_of(certificate.public_key()):
        change(db, units, unit.id, former_key="")
    if unit.serial != _serial_of(certificate):
        note_dates(db, unit.id, certificate)


def note_dates(db: Connection, unit_id: str, certificate: x509.Certificate) -> None:
    expires_at = certificate.not_valid_after_utc.timestamp()
    change(
        db, units, unit_id, serial=_serial_of(certificate), expires_at=expires_at, renew_at=renewal_time(certificate)
    )


def mark_stale(db: Connection, *conditions: ColumnElement[bool]) -> None:
    """Have the plans of these units made anew; with no condition, those of all."""
    db.execute(update(units).where(~units.c.is_stale, *conditions).values(is_stale=True))


def mark_each_stale(db: Connection, unit_ids: Iterable[str]) -> None:
    for part in batched(unit_ids):
        mark_stale(db, units.c.id.in_(part))


def mark_offline(db: Connection, *conditions: ColumnElement[bool], **values: object) -> None:
    db.execute(update(units).where(*conditions).values(server_id="", link_id="", **values))


def _serial_of(certificate: x509.Certificate) -> str:
    return f"{certificate.serial_number:X}"
