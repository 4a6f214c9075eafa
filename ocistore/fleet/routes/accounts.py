"""Users, tokens and the audit log."""

from typing import Annotated

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from pydantic import Field
from sqlalchemy import delete, select

from ocistore.crypto.requests import chain_pem
from ocistore.errors import StateError, UsageError
from ocistore.fleet.authorities import requested_key
from ocistore.fleet.database.tables import audit, tokens, unit_sets, users
from ocistore.fleet.records.accounts import ADMIN, RIGHTS, Right, Role, add_token, certify_user
from ocistore.fleet.records.rows import Row, add_named, change, find, find_ids
from ocistore.fleet.records.sessions import LINK_LIFE, add_link, end_session
from ocistore.fleet.routes.forms import Duration, Form, Json, Keys, Name, Paging, Pem, PlainName, each, page, stamp
from ocistore.fleet.web.http import Refusal
from ocistore.fleet.web.routing import Call, Routes
from ocistore.spec.duration import DAY

routes = Routes()

_PERMISSIONS = {
    Right.WATCH_UPLOADS: ["deployment_bundles_list"],
    Right.VIEW: ["units_list", "campaigns_list", "verification_batch_list"],
    Right.UPLOAD: ["deployment_bundles_create"],
    Right.OPERATE: ["units_create", "subjects_create", "campaigns_create", "verification_batch_approval"],
    Right.ADMINISTER: ["users_create"],
}
"""As AosCloud's clients know them."""


class NewUser(Form):
    """A user to add."""

    username: PlainName
    role: Role
    csr: Pem


class UserChange(Form):
    """Another role for a user, or a new key."""

    role: Role | None = None
    csr: Pem | None = None


class NewToken(Form):
    """A token, and what the units that enrol with it get."""

    valid_for: Duration = DAY
    uses: Annotated[int, Field(ge=1, le=10**9)] | None = None
    unit_sets: Keys = Field(default_factory=list)
    model: Name | None = None


@routes.add("GET", "users/me/", None)
def get_me(call: Call) -> Json:
    """Say who the caller is, and what they may do."""
    user = call.caller.user
    assert user is not None
    return _user(user) | {
        "effective_permissions": sorted(name for right in RIGHTS[user.role] for name in _PERMISSIONS[right])
    }


@routes.add("POST", "logins/", None)
def make_login(call: Call) -> Json:
    """Make a link that opens the dashboard once, as the caller."""
    assert call.caller.user is not None
    _require_credential(call)
    secret = add_link(call.db, call.caller.user, call.now)
    call.record("made a link to the dashboard", "")
    return {"url": f"https://{call.fleet.address}/login/{secret}", "expires_at": stamp(call.now + LINK_LIFE)}


@routes.add("DELETE", "logins/", None)
def sign_out(call: Call) -> None:
    """End the dashboard's session that this request is of."""
    end_session(call.db, call.caller.session)


@routes.add("GET", "users/", Right.ADMINISTER)
def list_users(call: Call, query: Paging) -> Json:
    """List the users."""
    return page(call.db, select(users).order_by(users.c.name), query, each(_user), users.c.name)


@routes.add("POST", "users/", Right.ADMINISTER)
def add_user(call: Call, body: NewUser) -> Json:
    """Add a user, and issue their certificate."""
    user = add_named(call.db, users.c.name, "user", name=body.username, role=body.role, created_at=call.now)
    call.record("added a user", f"{user.name}, as {user.role}")
    return _certified(call, user, body.csr)


@routes.add("PATCH", "users/{user}/", Right.ADMINISTER)
def change_user(call: Call, user: str, body: UserChange) -> Json:
    """Change a user's role, or issue a certificate that replaces their last."""
    row = _other_than_admin(call, user)
    if body.role:
        change(call.db, users, row.id, role=body.role)
        call.record("changed a role", f"{row.name}, to {body.role}")
    if body.csr is None:
        return _user(find(call.db, users.c.id, row.id, "user"))
    call.record("renewed a credential", row.name)
    return _certified(call, row, body.csr)


@routes.add("DELETE", "users/{user}/", Right.ADMINISTER)
def remove_user(call: Call, user: str) -> None:
    """Remove a user, and the tokens that they have made. Their credential stops working at once."""
    row = _other_than_admin(call, user)
    call.db.execute(delete(users).where(users.c.id == row.id))
    call.db.execute(delete(tokens).where(tokens.c.created_by == row.name))
    call.record("removed a user", row.name)


@routes.add("POST", "tokens/", Right.OPERATE)
def make_token(call: Call, body: NewToken) -> Json:
    """Make a token with which units can enrol. Its text is shown only now."""
    row, text = add_token(
        call.db,
        call.fleet,
        created_by=call.caller.name,
        created_at=call.now,
        expires_at=call.now + body.valid_for,
        uses_left=body.uses,
        unit_sets=find_ids(call.db, unit_sets.c.title, body.unit_sets, "unit set"),
        model=body.model or "",
    )
    call.record("made a token", f"{row.id}, until {stamp(row.expires_at)}")
    url = f"https://{call.fleet.address}"
    return _token(row) | {"token": text, "url": url, "command": f"ocistore enrol {url} --token {text}"}


@routes.add("GET", "tokens/", Right.OPERATE)
def list_tokens(call: Call, query: Paging) -> Json:
    """List the tokens that have not expired."""
    valid = select(tokens).where(tokens.c.expires_at > call.now).order_by(tokens.c.created_at.desc())
    return page(call.db, valid, query, each(_token), tokens.c.created_by)


@routes.add("DELETE", "tokens/{token}/", Right.OPERATE)
def revoke_token(call: Call, token: str) -> None:
    """Revoke a token. Units that have enrolled with it stay."""
    call.db.execute(delete(tokens).where(tokens.c.id == find(call.db, tokens.c.id, token, "token").id))
    call.record("revoked a token", token)


@routes.add("GET", "audit/", Right.VIEW)
def list_audit(call: Call, query: Paging) -> Json:
    """List who did what, the latest first."""

    def show(row: Row) -> Json:
        return {"id": row.id, "time": stamp(row.time), "user": row.actor, "action": row.action, "detail": row.detail}

    return page(
        call.db,
        select(audit).order_by(audit.c.time.desc(), audit.c.id),
        query,
        each(show),
        audit.c.actor,
        audit.c.action,
        audit.c.detail,
    )


def _require_credential(call: Call) -> None:
    """A session cannot be made to outlast itself."""
    if call.caller.session:
        raise Refusal(403, "this needs a user's credential, and the dashboard's session is none")


def _other_than_admin(call: Call, key: str) -> Row:
    if (user := find(call.db, users.c.name, key, "user")).name == ADMIN:
        raise StateError(
            "the server keeps admin itself; to give it a new key, delete keys/admin.key and restart the server"
        )
    return user


def _certified(call: Call, user: Row, request: str) -> Json:
    _require_credential(call)
    if not isinstance(key := requested_key(request, user.name), RSAPublicKey):
        raise UsageError("a user's key must be RSA, since aos-signer signs with it")
    certificate, authorities = certify_user(call.db, call.fleet, user, key, call.now), call.fleet.authorities
    chain = chain_pem(certificate, authorities.users.certificate, authorities.root.certificate)
    return _user(find(call.db, users.c.id, user.id, "user")) | {"certificate": chain.decode()}


def _user(row: Row) -> Json:
    return {
        "id": row.id,
        "username": row.name,
        "role": row.role,
        "created_at": stamp(row.created_at),
        "expires_at": stamp(row.expires_at),
    }


def _token(row: Row) -> Json:
    return {"id": row.id, "created_by": row.created_by, "expires_at": stamp(row.expires_at), "uses_left": row.uses_left}
