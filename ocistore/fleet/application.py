"""Which part answers a request, and which status each kind of error gets."""

import logging
from collections import Counter
from collections.abc import Awaitable, Callable

import h11

from ocistore.aos.link.envelope import DISCOVERY
from ocistore.crypto.requests import chain_pem
from ocistore.errors import (
    FormatError,
    IntegrityError,
    LimitError,
    NoSpaceError,
    NotFoundError,
    OcistoreError,
    StateError,
    UsageError,
    system_errors,
)
from ocistore.fleet import metrics
from ocistore.fleet.database.facts import fact
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links.hub import SOCKET, Hub
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.routes import accounts, batches, items, models, overview, sets, subjects, unit_data, uploads
from ocistore.fleet.routes import campaigns as campaign_routes
from ocistore.fleet.routes import units as unit_routes
from ocistore.fleet.web.authentication import Authenticator
from ocistore.fleet.web.dashboard import LOGIN, Dashboard
from ocistore.fleet.web.downloads import Downloads
from ocistore.fleet.web.http import Hangup, Refusal, Request, Response
from ocistore.fleet.web.openapi import describe
from ocistore.fleet.web.routing import PREFIX, Route

log = logging.getLogger("ocistore")

ROUTES: list[Route] = [
    route
    for module in (accounts, unit_routes, unit_data, sets, subjects, models, items, batches, campaign_routes, overview)
    for route in module.routes
]
_STATUSES = {
    LimitError: 413,
    FormatError: 400,
    UsageError: 400,
    IntegrityError: 400,
    NotFoundError: 404,
    StateError: 409,
    NoSpaceError: 507,
}


class Application:
    """All that is served on the one port."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._gate, self._downloads = fleet, Authenticator(fleet), Downloads(fleet.blobs)
        self.hub, self._description = Hub(fleet, self._gate), describe(ROUTES, uploads.PATH)
        self._dashboard, self._responses = Dashboard(fleet), Counter[int]()
        self._fixed: dict[tuple[str, str], Callable[[Request], Awaitable[Response]]] = {
            ("POST", DISCOVERY): self.hub.discover,
            ("GET", SOCKET): self.hub.connect,
            ("POST", PREFIX + uploads.PATH): uploads.Uploads(fleet, self._gate).answer,
            ("GET", f"{PREFIX}openapi.json/"): self._openapi,
            ("GET", "/ca.pem/"): self._ca,
            ("GET", "/healthz/"): self._health,
            ("GET", "/metrics/"): self._metrics,
        }

    async def answer(self, request: Request) -> Response:
        response = await self._answer(request)
        self._responses[response.status] += 1
        return response

    async def _answer(self, request: Request) -> Response:
        try:
            with system_errors():
                return await self._route(request)
        except Refusal as error:
            return Response.of_json(error.status, {"message": str(error)}, error.headers)
        except OcistoreError as error:
            status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 503)
            if status >= 500:
                log.error("%s %s: %s", request.method, request.path, error)
            return Response.of_json(status, {"message": str(error)})
        except (Hangup, h11.RemoteProtocolError):
            raise
        except Exception:
            log.exception("%s %s has failed", request.method, request.path)
            if request.path == SOCKET:
                raise Hangup from None
            return Response.of_json(500, {"message": "the server has failed; its log says how"})

    async def _route(self, request: Request) -> Response:
        """A path may lack its last slash."""
        path, method = request.path.removesuffix("/") + "/", "GET" if request.method == "HEAD" else request.method
        if fixed := self._fixed.get((method, path)):
            return await fixed(request)
        if method == "GET" and path.startswith("/blobs/"):
            return await self._downloads.answer(request, request.path.removeprefix("/blobs/"))
        if method == "GET" and (file := self._dashboard.file(request)):
            return file
        if request.method == "GET" and path.startswith(LOGIN):
            return await self._dashboard.login(request)
        allowed = [each for each, place in self._fixed if place == path]
        for route in ROUTES if path.startswith(PREFIX) and path.isprintable() else ():
            if (parameters := route.match(path.removeprefix(PREFIX))) is not None:
                if route.method == method:
                    return await route.answer(request, dict(parameters), self._fleet, self._gate)
                allowed.append(route.method)
        if allowed:
            raise Refusal(405, "this route takes another method", {"Allow": ", ".join(allowed)})
        raise Refusal(404, f"there is no such route; {PREFIX}openapi.json lists them")

    async def _openapi(self, _request: Request) -> Response:
        return Response.of_json(200, self._description)

    async def _ca(self, _request: Request) -> Response:
        return Response(
            200, {"Content-Type": "application/x-pem-file"}, chain_pem(self._fleet.authorities.root.certificate)
        )

    async def _health(self, _request: Request) -> Response:
        await self._fleet.database.read(lambda db: fact(db, "schema"))
        return Response.of_json(200, {"status": "ok"})

    async def _metrics(self, request: Request) -> Response:
        await self._gate.user(request, Right.VIEW)
        found = await self._fleet.database.read(metrics.of_fleet)
        found += metrics.of_server(len(self.hub), self._responses, self._downloads.sent)
        text = "".join(line for metric in found for line in metric.lines())
        return Response(200, {"Content-Type": metrics.MEDIA_TYPE}, text.encode())
