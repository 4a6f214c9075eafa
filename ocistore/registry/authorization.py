"""Answering a registry's challenge, Basic or Bearer."""

import base64
import re
import threading
from collections.abc import Mapping
from functools import cached_property
from urllib.parse import urlencode

import httpx

from ocistore.errors import OcistoreError
from ocistore.registry.credentials import IDENTITY_TOKEN, Credentials, find_credentials
from ocistore.registry.failures import refusal
from ocistore.registry.http import Http, body_of, parse_url
from ocistore.spec.fields import Fields
from ocistore.spec.reference import Reference

_MOST_SCOPES = 16


class Authorization:
    """The `Authorization` header for one repository, renewed when it is refused. Threads may share it."""

    def __init__(self, http: Http, reference: Reference, actions: str, credentials: Credentials | None = None) -> None:
        """The credentials are looked for when they are first needed, unless they are given."""
        self._http, self._reference, self._given = http, reference, credentials
        self._scopes = [f"repository:{reference.repository}:{actions}"] if actions else []
        self._lock = threading.Lock()
        self.header = ""

    def renew(self, refused: str, challenges: Mapping[str, Mapping[str, str]]) -> None:
        """`refused` is the header that the registry has just turned down."""
        with self._lock:
            if refused != self.header:
                return  # Another thread has renewed it.
            if "realm" in (bearer := challenges.get("bearer", {})):
                # A mirror may know the repository by another name, and asks for that one.
                self._scopes = list(dict.fromkeys([*self._scopes, *bearer.get("scope", "").split()]))[:_MOST_SCOPES]
                self.header = f"Bearer {self._token(bearer)}"
            elif self._credentials:
                self.header = self._basic(self._credentials)
            else:
                raise self.denial()

    def denial(self) -> OcistoreError:
        host, repository = self._reference.host, self._reference.repository
        if self._given:
            return OcistoreError(f"{host} refuses this name and password")
        if self._credentials:
            return OcistoreError(f"{host} refuses these credentials for {repository}, or has no such repository")
        return OcistoreError(
            f"{host} has no {repository}, or wants credentials for it; use `ocistore login` or --authfile"
        )

    @cached_property
    def _credentials(self) -> Credentials | None:
        found = self._given or find_credentials(self._reference, self._http.access.authfile, self._http.progress)
        self._http.secrets.add(found.secret if found else "")
        return found

    def _basic(self, credentials: Credentials) -> str:
        encoded = base64.b64encode(f"{credentials.user}:{credentials.secret}".encode()).decode()
        self._http.secrets.add(encoded)
        return f"Basic {encoded}"

    def _token(self, parameters: Mapping[str, str]) -> str:
        realm, credentials = parse_url(parameters["realm"]), self._credentials
        query = {key: parameters[key] for key in ("service",) if key in parameters}
        if credentials and credentials.user == IDENTITY_TOKEN:
            grant = {"grant_type": "refresh_token", "refresh_token": credentials.secret, "client_id": "ocistore"}
            headers = {"Content-Type": "application/x-www-form-urlencoded"}
            request = self._http.request(
                "POST", realm, headers, urlencode(query | grant | {"scope": " ".join(self._scopes)}).encode
            )
        else:
            headers = {"Authorization": self._basic(credentials)} if credentials else {}
            request = self._http.request("GET", realm.copy_merge_params({**query, "scope": self._scopes}), headers)
        with request as response:
            if response.status_code != httpx.codes.OK:
                raise (
                    self.denial()
                    if response.status_code in (400, 401, 403)
                    else refusal(response, self._http.reason_in(response))
                )
            reply = Fields.parse(body_of(response, "the token"), "the token server's reply")
        token = reply.text("token") or reply.text("access_token")
        if not re.fullmatch(r"[!-~]+", token):
            raise reply.error("token", "is missing or unusable")
        self._http.secrets.add(token)
        return token
