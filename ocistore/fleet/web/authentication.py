"""Telling who a request is from, and whether they may make it now."""

import time
from typing import NamedTuple

from cryptography import x509

from ocistore.fleet import limits
from ocistore.fleet.authorities import Identity
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.accounts import RIGHTS, Right, Role, record, user_of, valid_token
from ocistore.fleet.records.rows import Row
from ocistore.fleet.records.sessions import user_in_session
from ocistore.fleet.records.units import unit_of
from ocistore.fleet.web.http import Refusal, Request
from ocistore.fleet.web.rates import Rate, Rates


class Caller(NamedTuple):
    """A user, or the bearer of a token."""

    name: str
    user: Row | None = None
    token: Row | None = None
    session: str = ""
    """The secret of the dashboard's session, if the user is known by that."""


class Authenticator:
    """The checks of identity, right and rate. Each CA vouches only for its own kind of client."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._requests, self._refusals = Rates(*limits.REQUESTS), Rates(*limits.REFUSALS)
        self._connects, self._enrolments = Rates(*limits.CONNECTS), Rates(*limits.ENROLMENTS)

    async def user(self, request: Request, right: Right | None) -> Caller:
        session = "" if request.connection.certificate else _cookie(request, self._fleet)
        self._refuse_forgery(request, has_session=bool(session))
        user = await (self._in_session(request, session) if session else self._with_credential(request))
        _count(self._requests[user.id])
        if right and right not in RIGHTS[Role(user.role)]:
            refusal = self._refusal(request, 403, f"the role {user.role} does not allow this")
            if refusal.status == 403 and request.method != "GET":
                what = f"{request.method} {request.path}"
                await self._fleet.database.write(lambda db: record(db, time.time(), user.name, "was refused", what))
            raise refusal
        return Caller(user.name, user=user, session=session)

    async def user_or_token(self, request: Request, right: Right | None) -> Caller:
        scheme, _, text = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "token":
            return await self.user(request, right)
        if (token := await self._fleet.database.read(lambda db: valid_token(db, text.strip(), time.time()))) is None:
            raise self._refusal(
                request, 403, "the token is wrong, has expired or is revoked; `fleet token` makes another"
            )
        _count(self._enrolments[token.id])
        return Caller(f"(token {token.id[:8]} of {token.created_by})", token=token)

    async def unit(self, request: Request) -> tuple[Row, x509.Certificate]:
        """Its certificate may have expired."""
        certificate = _issued_by(self._fleet.authorities.units, request)
        if certificate is None:
            raise self._refusal(
                request, 403 if request.connection.certificate else 401, "this needs a unit's certificate"
            )
        if (unit := await self._fleet.database.read(lambda db: unit_of(db, certificate), can_wait=True)) is None:
            raise self._refusal(request, 401, "the unit has been deleted, or has another key; enrol it again")
        if delay := self._connects[unit.id].delay():
            raise Refusal.of_rate("connections of this unit", delay)
        return unit, certificate

    async def _with_credential(self, request: Request) -> Row:
        certificate = _issued_by(self._fleet.authorities.users, request)
        if certificate is None:
            status = 403 if request.connection.certificate else 401
            raise self._refusal(request, status, "this needs a user's credential")
        if certificate.not_valid_after_utc.timestamp() < time.time():
            raise self._refusal(request, 401, "the credential has expired; an admin renews it with `fleet user renew`")
        if (user := await self._fleet.database.read(lambda db: user_of(db, certificate))) is None:
            raise self._refusal(request, 401, "the credential has been removed, or replaced by a newer one")
        return user

    async def _in_session(self, request: Request, secret: str) -> Row:
        if (user := await self._fleet.database.read(lambda db: user_in_session(db, secret, time.time()))) is None:
            raise self._refusal(request, 401, "the session has ended; `ocistore fleet login` opens another")
        return user

    def _refuse_forgery(self, request: Request, *, has_session: bool) -> None:
        """A browser shows its cookie, or a credential that it has imported, whichever page has made it ask.

        It says which page that is, though, and lets no other site's add a header.
        """
        if request.method in ("GET", "HEAD"):
            return
        own = f"https://{request.headers.get('host')}"
        if request.headers.get("origin", own) != own or (has_session and "x-requested-with" not in request.headers):
            raise self._refusal(request, 403, "the request does not come from the dashboard")

    def _refusal(self, request: Request, status: int, message: str) -> Refusal:
        """Those behind one address who can be told apart have an allowance each."""
        who = hash(request.connection.certificate or _cookie(request, self._fleet))
        delay = self._refusals[f"{request.connection.address} {who}"].delay()
        return Refusal.of_rate("refused requests", delay) if delay else Refusal(status, message)


def _count(rate: Rate) -> None:
    if delay := rate.delay():
        raise Refusal.of_rate("requests", delay)


def cookie_name(fleet: Fleet) -> str:
    """A browser keeps one set of cookies for all of a host's ports."""
    return f"__Host-ocistore-{fleet.address.port}"


def _cookie(request: Request, fleet: Fleet) -> str:
    pairs = (each.strip().partition("=") for each in request.headers.get("cookie", "").split(";"))
    return next((value for name, _, value in pairs if name == cookie_name(fleet)), "")


def _issued_by(authority: Identity, request: Request) -> x509.Certificate | None:
    """The handshake has shown that one of our CAs has signed it, and no CA lies below those. So the name says which."""
    certificate = x509.load_der_x509_certificate(data) if (data := request.connection.certificate) else None
    return certificate if certificate and certificate.issuer == authority.certificate.subject else None
