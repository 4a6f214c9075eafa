"""Users with their roles, tokens for enrolling, and the audit log."""

import hashlib
import secrets
from enum import Enum, StrEnum, auto

from cryptography import x509
from sqlalchemy import Connection, delete, select

from ocistore.crypto.keys import common_name_of, fingerprint_of
from ocistore.crypto.requests import certificate_fingerprint
from ocistore.fleet.authorities import PublicKey
from ocistore.fleet.database.tables import audit, sessions, tokens, users
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.rows import Row, add, change, cut

ADMIN = "admin"
"""The name of the user whose credential the server writes."""
SERVER = "(server)"
"""The actor of what the rules do by themselves. No user can have that name."""


class Right(Enum):
    """What a route asks of a user."""

    WATCH_UPLOADS = auto()
    VIEW = auto()
    UPLOAD = auto()
    OPERATE = auto()
    ADMINISTER = auto()


class Role(StrEnum):
    """What a user may do."""

    ADMIN = "admin"
    OPERATOR = "operator"
    PUBLISHER = "publisher"
    VIEWER = "viewer"


RIGHTS = {
    Role.ADMIN: set(Right),
    Role.OPERATOR: {Right.WATCH_UPLOADS, Right.VIEW, Right.OPERATE},
    Role.PUBLISHER: {Right.WATCH_UPLOADS, Right.UPLOAD},
    Role.VIEWER: {Right.WATCH_UPLOADS, Right.VIEW},
}


def certify_user(db: Connection, fleet: Fleet, user: Row, key: PublicKey, now: float) -> x509.Certificate:
    """From now on no other key is the user's. The sessions that one has opened end with it."""
    if user.key != fingerprint_of(key):
        db.execute(delete(sessions).where(sessions.c.user_id == user.id))
    life = fleet.start.certificate_life
    change(db, users, user.id, key=fingerprint_of(key), expires_at=now + life)
    return fleet.authorities.for_user(user.name, key, fleet.address, now, life)


def user_of(db: Connection, certificate: x509.Certificate) -> Row | None:
    """Of a certificate that the users' CA has issued. None if the user has been removed, or has another key since."""
    is_theirs = users.c.name == common_name_of(certificate), users.c.key == fingerprint_of(certificate.public_key())
    return db.execute(select(users).where(*is_theirs)).first()


def add_token(db: Connection, fleet: Fleet, **values: object) -> tuple[Row, str]:
    """Only its hash is kept. Its text ends with the fingerprint of the CA, by which a unit knows the server."""
    secret = secrets.token_hex(16)
    row = add(db, tokens, secret_hash=hash_of(secret), **values)
    return row, f"{secret}.{certificate_fingerprint(fleet.authorities.root.certificate)}"


def valid_token(db: Connection, text: str, now: float) -> Row | None:
    """It may have no uses left."""
    is_it = tokens.c.secret_hash == hash_of(text.partition(".")[0])
    return db.execute(select(tokens).where(is_it, tokens.c.expires_at > now)).first()


def record(db: Connection, now: float, actor: str, action: str, detail: str = "") -> None:
    """Add to the audit log. Nothing changes or deletes its rows."""
    add(db, audit, time=now, actor=actor, action=cut(action), detail=cut(detail))


def hash_of(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
