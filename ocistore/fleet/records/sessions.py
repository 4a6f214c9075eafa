"""The dashboard's sessions. Each begins as a link, which opens once."""

import secrets

from sqlalchemy import Connection, delete, select

from ocistore.fleet.database.tables import sessions, users
from ocistore.fleet.records.accounts import hash_of, record
from ocistore.fleet.records.rows import Row, add

LINK_LIFE, SESSION_LIFE = 300, 12 * 3600


def add_link(db: Connection, user: Row, now: float) -> str:
    """Returns its secret. As of a token, only the hash is kept."""
    return _add(db, user, is_link=True, expires_at=now + LINK_LIFE)


def open_link(db: Connection, secret: str, now: float) -> str | None:
    """Use it up, and return the secret of a new session. None if it is wrong, used or too old."""
    if (user := _owner(db, secret, now, is_link=True)) is None:
        return None
    end_session(db, secret)
    record(db, now, user.name, "opened the dashboard")
    return _add(db, user, is_link=False, expires_at=now + SESSION_LIFE)


def user_in_session(db: Connection, secret: str, now: float) -> Row | None:
    return _owner(db, secret, now, is_link=False)


def end_session(db: Connection, secret: str) -> None:
    db.execute(delete(sessions).where(sessions.c.secret_hash == hash_of(secret)))


def _add(db: Connection, user: Row, **values: object) -> str:
    add(db, sessions, user_id=user.id, secret_hash=hash_of(secret := secrets.token_urlsafe(32)), **values)
    return secret


def _owner(db: Connection, secret: str, now: float, *, is_link: bool) -> Row | None:
    is_it = sessions.c.secret_hash == hash_of(secret), sessions.c.is_link == is_link, sessions.c.expires_at > now
    return db.execute(select(users).join(sessions).where(*is_it)).first()
