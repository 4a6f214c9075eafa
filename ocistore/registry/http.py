"""HTTP over a bad link: time-outs, retries and resuming. No secret leaves the host that it is meant for."""

import re
import ssl
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cached_property
from typing import Self, TypeVar

import httpx
import socksio

from ocistore.errors import FormatError, IntegrityError, OcistoreError, UsageError, quoted
from ocistore.progress import Progress
from ocistore.registry.access import Access
from ocistore.registry.failures import Transient, connection_failure, public, refusal, transient_refusal
from ocistore.registry.proxies import is_loopback, proxy_for
from ocistore.registry.tls import tls_context
from ocistore.spec import limits
from ocistore.spec.fields import Fields
from ocistore.spec.settings import DownloaderSettings
from ocistore.version import VERSION

T = TypeVar("T")
Headers = Mapping[str, str]
Body = Callable[[], Iterable[bytes] | bytes]
Get = Callable[[Headers], AbstractContextManager[httpx.Response]]
"""Asks for one thing, with the given further headers."""

_REDIRECTS = 10
_PATIENCE = 600
_MOST_WARNINGS = 10


class Backoff:
    """A count of failures in a row, with a longer wait after each."""

    def __init__(self, settings: DownloaderSettings, progress: Progress) -> None:
        self.settings, self.progress = settings, progress
        self.failures = 0

    def wait(self, error: Transient) -> None:
        settings = self.settings
        if error.retry_after > settings.max_retry_delay:
            raise OcistoreError(f"{error}, and asks for a wait of {error.retry_after:,.0f} s; try again then")
        if self.failures >= settings.retries:
            raise OcistoreError(f"{error}; gave up after {self.failures + 1} tries" if self.failures else str(error))
        delay = max(
            error.retry_after, min(settings.retry_delay * 2 ** min(self.failures, 30), settings.max_retry_delay)
        )
        self.failures += 1
        self.progress.detail(f"{error}; trying again in {delay:g} s")
        time.sleep(delay)


class Http:
    """An HTTP client with the user's TLS settings. Threads may share it."""

    def __init__(
        self,
        settings: DownloaderSettings,
        progress: Progress,
        access: Access,
        host: str = "",
        *,
        plain: bool = False,
        context: ssl.SSLContext | None = None,
    ) -> None:
        """`host` has its certificates looked for. `plain` allows HTTP anywhere, for what is signed.

        A `context` takes the place of all that `access` says of certificates.
        """
        self.settings, self.progress, self.access, self._host = settings, progress, access, host
        self._plain, self._context = plain or not access.tls_verify, context
        self._clients: dict[tuple[bool, httpx.URL | None], httpx.Client] = {}
        self._warnings: set[str] = set()
        self.secrets: set[str] = set()
        """What no message may show, even if a server quotes it."""
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        for client in self._clients.values():
            client.close()

    def allows_plain(self, url: httpx.URL) -> bool:
        return self._plain or is_loopback(url.host)

    def retrying(self, attempt: Callable[[], T]) -> T:
        backoff = Backoff(self.settings, self.progress)
        while True:
            try:
                return attempt()
            except Transient as error:
                backoff.wait(error)

    def resuming(self, get: Get, offset: int, size: int) -> Iterator[bytes]:
        """The bytes from `offset` to `size`, through any number of dropped connections. More are not read."""
        backoff = Backoff(self.settings, self.progress)
        while offset < size:
            try:
                with get({"Range": f"bytes={offset}-"} if offset else {}) as response:
                    at = _start_of(response, offset)
                    for chunk in response.iter_raw():
                        wanted, at = chunk[max(0, offset - at) : size - at], at + len(chunk)
                        if wanted:
                            offset, backoff.failures = offset + len(wanted), 0
                            yield wanted
                        if at > size:
                            return
                    if offset < size:
                        raise Transient(f"the reply from {public(response.url)} ends early")
            except Transient as error:
                backoff.wait(error)

    @contextmanager
    def request(
        self, method: str, url: httpx.URL, headers: Headers, body: Body | None = None, *, patient: bool = False
    ) -> Iterator[httpx.Response]:
        """One try, with redirects followed. A status that may pass, or a broken connection, raises `Transient`.

        A `patient` one waits long for its reply, as for a registry that hashes and moves a whole blob first.
        """
        seconds = self.settings.timeout
        timeout = httpx.Timeout(seconds, read=max(seconds, _PATIENCE) if patient else seconds)
        try:
            for _ in range(_REDIRECTS):
                client, content = self._client(url), body() if body else None
                request = client.build_request(method, url, headers=headers, content=content, timeout=timeout)
                with closing(client.send(request, stream=True)) as response:
                    self._pass_on_warnings(response)
                    if response.status_code in (408, 429) or (response.is_server_error and response.status_code != 501):
                        raise transient_refusal(response, self.reason_in(response))
                    if not response.has_redirect_location:
                        yield response
                        return
                if response.status_code == httpx.codes.SEE_OTHER and method != "HEAD":
                    method, body, headers = "GET", None, _without(headers, "Content-")
                target = url.join(response.headers["Location"])
                if not same_origin(url, target):
                    headers = _without(headers, "Authorization")
                    if method == "POST" and body:
                        raise OcistoreError(f"{public(url)} redirects a form to another host")
                url = target
        except (httpx.InvalidURL, UnicodeError):
            raise OcistoreError(f"{public(url)} gives a location or a header that cannot be used") from None
        except (httpx.HTTPError, socksio.ProtocolError) as error:
            raise connection_failure(url, error) from None
        raise OcistoreError(f"{public(url)} redirects more than {_REDIRECTS} times")

    def reason_in(self, response: httpx.Response) -> str:
        """What a refusal's body says, without any secret of ours that it may quote."""
        reason = ""
        with suppress(OcistoreError, httpx.HTTPError):
            body = body_of(response, "the reply")
            if response.headers.get("Content-Type", "").startswith("text/plain"):
                reason = " ".join(body.decode(errors="replace").split())
            errors = Fields.parse(body, "the reply").sections("errors")
            reason = "; ".join(error.text("message") or error.text("code") for error in errors)
        return self._scrubbed(reason)

    def _scrubbed(self, text: str) -> str:
        for secret in filter(None, list(self.secrets)):
            text = text.replace(secret, "...")
        return text

    def _pass_on_warnings(self, response: httpx.Response) -> None:
        for text in re.findall(r'299 +\S+ +"((?:[^"\\]|\\.)*)"', response.headers.get("Warning", "")):
            if text not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
                self._warnings.add(text)
                self.progress.note(f"{response.url.netloc.decode()} warns: {quoted(self._scrubbed(text), 500)}")

    def _client(self, url: httpx.URL) -> httpx.Client:
        if url.scheme != "https" and not (url.scheme == "http" and self.allows_plain(url)):
            raise OcistoreError(f"{public(url)} is not HTTPS; --tls-verify=false allows plain HTTP")
        key = is_tls, proxy = url.scheme == "https", proxy_for(url)
        with self._lock:
            if key not in self._clients:
                self._clients[key] = httpx.Client(
                    verify=self._tls if is_tls else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
                    proxy=proxy and httpx.Proxy(proxy, ssl_context=self._tls if proxy.scheme == "https" else None),
                    trust_env=False,
                    headers={"User-Agent": f"ocistore/{VERSION}", "Accept-Encoding": "identity"},
                )
            return self._clients[key]

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return self._context or tls_context(self.access, self._host)


def body_of(response: httpx.Response, what: str) -> bytes:
    """A document. Some servers compress one although we ask them not to."""
    body, is_encoded = bytearray(), response.headers.get("Content-Encoding", "identity").lower() != "identity"
    for chunk in response.iter_raw():
        body += chunk
        limits.check(len(body), limits.DOCUMENT_SIZE, f"the size of {what}")
    if not is_encoded:
        return bytes(body)
    try:
        plain = zlib.decompressobj(wbits=zlib.MAX_WBITS | 32).decompress(body, limits.DOCUMENT_SIZE + 1)
    except zlib.error:
        raise FormatError(f"{what} has a Content-Encoding that is not gzip or deflate") from None
    limits.check(len(plain), limits.DOCUMENT_SIZE, f"the size of {what}")
    return plain


def parse_url(text: str, base: httpx.URL | None = None) -> httpx.URL:
    try:
        url = base.join(text) if base else httpx.URL(text)
        if url.host and "%" not in url.host and (url.port or 0) < 1 << 16:
            return url
    except (httpx.InvalidURL, ValueError):
        pass
    raise OcistoreError("a URL is not valid")  # It is not shown: it may be signed.


def server_url(text: str) -> httpx.URL:
    """That of a fleet's server, as a user gives it."""
    with suppress(OcistoreError):
        if (url := parse_url(text if "://" in text else f"https://{text}")).scheme == "https":
            return url
    raise UsageError("the server's URL must be like https://fleet.example.com:10000")


def same_origin(one: httpx.URL, other: httpx.URL) -> bool:
    return (one.scheme, one.host, one.port) == (other.scheme, other.host, other.port)


def _without(headers: Headers, start: str) -> Headers:
    return {name: value for name, value in headers.items() if not name.startswith(start)}


def _start_of(response: httpx.Response, offset: int) -> int:
    """Where in the file the reply starts. A server may ignore our range, and send it all."""
    if response.status_code == 416:
        raise IntegrityError(f"{public(response.url)} is shorter than its stated size")
    if response.status_code == 200:
        return 0
    if response.status_code != 206:
        raise refusal(response)
    start = response.headers.get("Content-Range", "").removeprefix("bytes ").partition("-")[0][:20]
    if not start.isdecimal() or int(start) > offset:
        raise OcistoreError(f"{public(response.url)} sends another range than the one asked for")
    return int(start)
