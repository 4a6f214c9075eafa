"""Answering a registry's challenge, Basic or Bearer."""

import base64
import re
import threading
from functools import cached_property
from urllib.parse import urlencode

import httpx

from ocistore.errors import OcistoreError
from ocistore.registry.credentials import IDENTITY_TOKEN, Credentials, find_credentials
from ocistore.registry.http import Http, body_of, parse_url, refusal
from ocistore.spec.fields import Fields
from ocistore.spec.reference import Reference


class Authorization:
    """The `Authorization` header for one repository, renewed when it is refused. Threads may share it."""

    def __init__(self, http: Http, reference: Reference, authfile: str | None, actions: str) -> None:
        self._http, self._reference, self._authfile = http, reference, authfile
        self._scope = f"repository:{reference.repository}:{actions}"
        self._lock = threading.Lock()
        self._secrets: set[str] = set()
        self.header = ""

    def renew(self, refused: str, challenge: str) -> None:
        """`refused` is the header that the registry has just turned down."""
        with self._lock:
            if refused != self.header:
                return  # Another thread has renewed it.
            pairs = re.findall(r'(\w+)=(?:"([^"]*)"|([^\s,]*))', challenge)
            parameters = {key.lower(): quoted or bare for key, quoted, bare in reversed(pairs)}
            if challenge.lower().startswith("bearer") and "realm" in parameters:
                self.header = f"Bearer {self._token(parameters)}"
            elif self._credentials:
                self.header = self._basic(self._credentials)
            else:
                raise self.denial()

    def denial(self) -> OcistoreError:
        host, repository = self._reference.host, self._reference.repository
        if self._credentials:
            return OcistoreError(f"{host} refuses these credentials for {repository}, or has no such repository")
        return OcistoreError(
            f"{host} has no {repository}, or wants credentials for it; use `podman login` or --authfile"
        )

    def scrubbed(self, text: str) -> str:
        """A server may quote what it was sent."""
        for secret in filter(None, list(self._secrets)):
            text = text.replace(secret, "...")
        return text

    @cached_property
    def _credentials(self) -> Credentials | None:
        found = find_credentials(self._reference, self._authfile)
        self._secrets.add(found.secret if found else "")
        return found

    def _basic(self, credentials: Credentials) -> str:
        encoded = base64.b64encode(f"{credentials.user}:{credentials.secret}".encode()).decode()
        self._secrets.add(encoded)
        return f"Basic {encoded}"

    def _token(self, parameters: dict[str, str]) -> str:
        realm, credentials = parse_url(parameters["realm"]), self._credentials
        query = {key: parameters[key] for key in ("service",) if key in parameters} | {"scope": self._scope}
        if credentials and credentials.user == IDENTITY_TOKEN:
            grant = {"grant_type": "refresh_token", "refresh_token": credentials.secret, "client_id": "ocistore"}
            headers = {"Content-Type": "application/x-www-form-urlencoded"}
            request = self._http.request("POST", realm, headers, urlencode(query | grant).encode)
        else:
            headers = {"Authorization": self._basic(credentials)} if credentials else {}
            request = self._http.request("GET", realm.copy_merge_params(query), headers)
        with request as response:
            if response.status_code != httpx.codes.OK:
                raise self.denial() if response.status_code in (400, 401, 403) else refusal(response)
            reply = Fields.parse(body_of(response, "the token"), "the token server's reply")
        token = reply.text("token") or reply.text("access_token")
        if not re.fullmatch(r"[!-~]+", token):
            raise reply.error("token", "is missing or unusable")
        self._secrets.add(token)
        return token
