"""Serving the dashboard's files, and opening its sessions. The files have no data: their scripts call the API."""

import hashlib
import time
from importlib import resources

from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.sessions import SESSION_LIFE, open_link
from ocistore.fleet.web.authentication import cookie_name
from ocistore.fleet.web.http import Request, Response

LOGIN = "/login/"

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none';"
    " form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
_GUARDS = {
    "Content-Security-Policy": _POLICY,
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class Dashboard:
    """The dashboard's paths."""

    def __init__(self, fleet: Fleet) -> None:
        top, self._fleet = resources.files("ocistore") / "fleet" / "dashboard", fleet
        files = {f"/static/{each.name}": each for each in top.iterdir() if each.is_file()}
        files |= {f"/static/pages/{each.name}": each for each in (top / "pages").iterdir()}
        self._files = {path: _served(each.name, each.read_bytes()) for path, each in files.items()}
        self._files["/"] = self._files.pop("/static/index.html")

    def file(self, request: Request) -> Response | None:
        found = self._files.get(request.path)
        is_cached = found and request.headers.get("if-none-match") == found.headers["ETag"]
        return found._replace(status=304, body=b"") if found and is_cached else found

    async def login(self, request: Request) -> Response:
        """The browser is led on at once, so that the secret does not stay in its address bar."""
        link, headers = request.path.removeprefix(LOGIN), _GUARDS | {"Cache-Control": "no-store"}
        if (secret := await self._fleet.database.write(lambda db: open_link(db, link, time.time()))) is None:
            return Response(303, headers | {"Location": "/#/expired"})
        cookie = (
            f"{cookie_name(self._fleet)}={secret}; Path=/; Max-Age={SESSION_LIFE}; Secure; HttpOnly; SameSite=Strict"
        )
        return Response(303, headers | {"Location": "/", "Set-Cookie": cookie})


def _served(name: str, content: bytes) -> Response:
    media_type, tag = _TYPES.get(name.rpartition(".")[2], "text/plain"), hashlib.sha256(content).hexdigest()[:32]
    headers = {"Content-Type": f"{media_type}; charset=utf-8", "Cache-Control": "no-cache", "ETag": f'"{tag}"'}
    return Response(200, _GUARDS | headers, content)
