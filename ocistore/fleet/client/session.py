"""Calling the API with a user's credential."""

import os
import ssl
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Self
from urllib.parse import quote

import httpx
import socksio

from ocistore.crypto.requests import chain_pem, key_pem
from ocistore.errors import LimitError, NoSpaceError, NotFoundError, OcistoreError, StateError, UsageError
from ocistore.fleet import limits
from ocistore.fleet.credentials import Credential
from ocistore.fleet.directory import Address, FleetDirectory
from ocistore.progress import Progress
from ocistore.registry.failures import why_unreachable
from ocistore.registry.http import server_url
from ocistore.registry.proxies import proxy_for
from ocistore.registry.tls import load_identity

Json = dict[str, Any]

_ERRORS = {400: UsageError, 422: UsageError, 404: NotFoundError, 409: StateError, 413: LimitError, 507: NoSpaceError}
_TRIES, _PATIENCE = 5, 600


class UnreachableError(OcistoreError):
    """A server that gives no answer, or cannot work just now."""


class PersonsContext(ssl.SSLContext):
    """A context that offers HTTP/2, as a browser does. The server declines that, but lets such a client go first."""

    def set_alpn_protocols(self, alpn_protocols: Iterable[str]) -> None:
        super().set_alpn_protocols([*alpn_protocols, "h2"])


class Session:
    """A user's connection to a fleet's server. A path is given by its parts, each of which stays one part."""

    def __init__(
        self, directory: FleetDirectory, server: str | None, credential_path: str | None, progress: Progress
    ) -> None:
        if not credential_path and not os.path.exists(directory.admin):
            remedy = "give --credential; or, on the server's machine, --dir. `ocistore fleet serve` starts a fleet"
            raise NotFoundError(f"there is no credential that you can read in {directory.path}; {remedy}")
        credential, listen = Credential.load(credential_path or directory.admin), directory.last_start().local
        local = f"https://{Address.parse(listen).reachable()}" if listen and not credential_path else ""
        self.url, self.progress = server_url(server or local or credential.server), progress
        context, self._proxy = PersonsContext(ssl.PROTOCOL_TLS_CLIENT), proxy_for(self.url)
        self.ca = chain_pem(*credential.authorities).decode()
        context.load_verify_locations(cadata=self.ca)
        load_identity(context, key_pem(credential.key) + chain_pem(credential.certificate))
        self._http = httpx.Client(verify=context, proxy=self._proxy, trust_env=False, timeout=120)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._http.close()

    def get(self, *path: str, **query: object) -> Json:
        return self.call("GET", *path, params={key: value for key, value in query.items() if value not in (None, "")})

    def post(self, *path: str, **body: object) -> Json:
        return self.call("POST", *path, json=_given(body))

    def patch(self, *path: str, **body: object) -> Json:
        return self.call("PATCH", *path, json=_given(body))

    def delete(self, *path: str, **body: object) -> None:
        self.call("DELETE", *path, json=body or None)

    def every(self, *path: str, most: int | None = None, **query: object) -> list[Json]:
        """A list's entries, from as many pages as that takes."""
        found: list[Json] = []
        while most is None or len(found) < most:
            limit = limits.PAGE_SIZE if most is None else min(limits.PAGE_SIZE, most - len(found))
            page = self.get(*path, **query, limit=limit, offset=len(found))
            found += page["items"]
            if not page["items"] or len(found) >= page["total"]:
                break
        return found

    def polling(self, *path: str) -> Iterator[Json]:
        """A thing as it is, again and again. A server that is restarted meanwhile is waited for."""
        began = answered = time.monotonic()
        is_lost = False
        while True:
            try:
                found, answered, is_lost = self.get(*path), time.monotonic(), False
            except UnreachableError as error:
                if time.monotonic() > answered + _PATIENCE:
                    raise
                if not is_lost:
                    self.progress.note(f"{error}; waiting for it")
                is_lost = True
            else:
                yield found
            time.sleep(min(0.1 + (time.monotonic() - began) / 20, 1))

    def call(self, method: str, *path: str, **options: Any) -> Json:
        if any(part in ("", ".", "..") for part in path):
            raise UsageError("a name is empty, or is only dots")
        url = self.url.join(f"/api/v11/{'/'.join(quote(part, '', errors='replace') for part in path)}/")
        for tries_left in reversed(range(_TRIES)):
            try:
                response = self._http.request(method, url, **options)
            except (httpx.HTTPError, socksio.ProtocolError, ssl.SSLError) as error:
                raise UnreachableError(why_unreachable(url, error, self._proxy)) from None
            if response.status_code != 429 or not tries_left:
                break
            wait = response.headers.get("Retry-After", "")
            time.sleep(min(int(wait), 30) if wait.isdecimal() else 1)
        return _answer(response)


def _given(fields: dict[str, object]) -> dict[str, object]:
    return {key: value for key, value in fields.items() if value is not None}


def _answer(response: httpx.Response) -> Json:
    document: object = None
    with suppress(ValueError):
        document = response.json() if response.content else {}
    if isinstance(document, dict) and response.is_success:
        return document
    message = document.get("message") if isinstance(document, dict) else None
    status, host = response.status_code, response.url.netloc.decode()
    kind = _ERRORS.get(status, UnreachableError if status in (502, 503, 504) else OcistoreError)
    raise kind(str(message)[:2000] if message else f"{host} answers {status}, and is no fleet's server")
