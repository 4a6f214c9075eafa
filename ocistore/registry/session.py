"""Requests to one repository of a registry, with its scheme found and its challenges answered."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import httpx

from ocistore.registry.authorization import Authorization
from ocistore.registry.challenges import parse_challenges
from ocistore.registry.credentials import Credentials
from ocistore.registry.failures import NotTls, refusal
from ocistore.registry.http import Body, Headers, Http, parse_url, same_origin
from ocistore.spec.reference import DOCKER_HUB, Reference


class Session:
    """The authorized requests to one repository. Threads may share it."""

    def __init__(self, http: Http, reference: Reference, actions: str, credentials: Credentials | None = None) -> None:
        self.http, self._reference = http, reference
        self._authorization = Authorization(http, reference, actions, credentials)

    @cached_property
    def base(self) -> httpx.URL:
        host = self._reference.host
        secure = parse_url(f"https://{'registry-1.docker.io' if host == DOCKER_HUB else host}/v2/")

        def probe() -> httpx.URL:
            try:
                with self.http.request("GET", secure, {}):
                    return secure
            except NotTls:
                with self.http.request("GET", plain := secure.copy_with(scheme="http"), {}):
                    return plain

        return self.http.retrying(probe) if self.http.allows_plain(secure) else secure

    def url(self, path: str) -> httpx.URL:
        return self.base.join(f"{self._reference.repository}/{path}")

    @contextmanager
    def request(
        self, method: str, url: httpx.URL, headers: Headers, body: Body | None = None, *, patient: bool = False
    ) -> Iterator[httpx.Response]:
        for last in (False, False, True):  # A token that another thread has just fetched may have expired too.
            sent = self._authorization.header if same_origin(url, self.base) else ""
            authorized = {**headers, **({"Authorization": sent} if sent else {})}
            with self.http.request(method, url, authorized, body, patient=patient) as response:
                challenges = parse_challenges(response.headers.get("WWW-Authenticate", ""))
                lacks_scope = challenges.get("bearer", {}).get("error") == "insufficient_scope"
                is_refused = response.status_code == 401 or (response.status_code == 403 and lacks_scope)
                # A challenge from a host that we were redirected to gets no answer.
                if not is_refused or not same_origin(response.url, self.base):
                    yield response
                    return
            if not last:
                self._authorization.renew(sent, challenges)
        raise self._authorization.denial()

    def expect(self, response: httpx.Response) -> None:
        if not response.is_success:
            raise refusal(response, self.http.reason_in(response))
