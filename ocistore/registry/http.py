"""HTTP over a bad link: time-outs, retries and resuming. No secret leaves the host that it is meant for."""

import email.utils
import glob
import ipaddress
import os
import ssl
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cached_property
from typing import Self, TypeVar

import httpx

from ocistore.errors import IntegrityError, NotFoundError, OcistoreError, UsageError, quoted
from ocistore.progress import Progress
from ocistore.registry.access import Access
from ocistore.spec import limits
from ocistore.spec.pem import der_blocks
from ocistore.spec.settings import DownloaderSettings
from ocistore.version import VERSION

T = TypeVar("T")
Headers = Mapping[str, str]
Get = Callable[[Headers], AbstractContextManager[httpx.Response]]
"""Asks for one thing, with the given further headers."""

_REDIRECTS = 10
_CERT_DIRECTORIES = "~/.config/containers/certs.d", "/etc/containers/certs.d", "/etc/docker/certs.d"


class Transient(OcistoreError):
    """A failure that may pass, so that trying again may help."""

    retry_after = 0.0


class NotTls(Transient):
    """A failure to connect in TLS. Plain HTTP might answer there."""


class Backoff:
    """A count of failures in a row, with a longer wait after each."""

    def __init__(self, settings: DownloaderSettings, progress: Progress) -> None:
        self._settings, self._progress = settings, progress
        self.failures = 0

    def wait(self, error: Transient) -> None:
        settings = self._settings
        if error.retry_after > settings.max_retry_delay:
            raise OcistoreError(f"{error}, and asks for a wait of {error.retry_after:,.0f} s; try again then")
        if self.failures >= settings.retries:
            raise OcistoreError(f"{error}; gave up after {self.failures + 1} tries" if self.failures else str(error))
        delay = max(
            error.retry_after, min(settings.retry_delay * 2 ** min(self.failures, 30), settings.max_retry_delay)
        )
        self.failures += 1
        self._progress.detail(f"{error}; trying again in {delay:g} s")
        time.sleep(delay)


class Http:
    """An HTTP client with the user's TLS settings. Threads may share it."""

    def __init__(
        self, settings: DownloaderSettings, progress: Progress, access: Access, host: str = "", *, plain: bool = False
    ) -> None:
        """`host` has its certificates looked for. `plain` allows HTTP anywhere, for what is signed."""
        self._settings, self._progress, self.access, self._host = settings, progress, access, host
        self._plain = plain or not access.tls_verify
        self._clients: dict[tuple[bool, bool], httpx.Client] = {}
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        for client in self._clients.values():
            client.close()

    def allows_plain(self, url: httpx.URL) -> bool:
        return self._plain or _is_loopback(url.host)

    def retrying(self, attempt: Callable[[], T]) -> T:
        backoff = Backoff(self._settings, self._progress)
        while True:
            try:
                return attempt()
            except Transient as error:
                backoff.wait(error)

    def resuming(self, get: Get, offset: int, size: int) -> Iterator[bytes]:
        """The bytes from `offset` to `size`, through any number of dropped connections. More are not read."""
        backoff = Backoff(self._settings, self._progress)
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
        self, method: str, url: httpx.URL, headers: Headers, body: Callable[[], Iterable[bytes] | bytes] | None = None
    ) -> Iterator[httpx.Response]:
        """One try, with redirects followed. A status that may pass, or a broken connection, raises `Transient`."""
        try:
            for _ in range(_REDIRECTS):
                client = self._client(url)
                request = client.build_request(method, url, headers=headers, content=body() if body else None)
                with closing(client.send(request, stream=True)) as response:
                    if response.status_code in (408, 429) or (response.is_server_error and response.status_code != 501):
                        raise _passing(response)
                    if not response.has_redirect_location:
                        yield response
                        return
                target = url.join(response.headers["Location"])
                if not same_origin(url, target):
                    headers = {name: value for name, value in headers.items() if name != "Authorization"}
                    if method == "POST" and body:
                        raise OcistoreError(f"{public(url)} redirects a form to another host")
                url = target
        except (httpx.InvalidURL, UnicodeError):
            raise OcistoreError(f"{public(url)} gives a location or a header that cannot be used") from None
        except httpx.HTTPError as error:
            raise _failure(url, error) from None
        raise OcistoreError(f"{public(url)} redirects more than {_REDIRECTS} times")

    def _client(self, url: httpx.URL) -> httpx.Client:
        if url.scheme != "https" and not (url.scheme == "http" and self.allows_plain(url)):
            raise OcistoreError(f"{public(url)} is not HTTPS; --tls-verify=false allows plain HTTP")
        key = is_tls, is_direct = url.scheme == "https", _is_loopback(url.host)
        with self._lock:
            if key not in self._clients:
                try:
                    self._clients[key] = httpx.Client(
                        verify=self._tls if is_tls or not is_direct else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
                        trust_env=not is_direct,  # A proxy's loopback is not ours.
                        timeout=self._settings.timeout,
                        headers={"User-Agent": f"ocistore/{VERSION}", "Accept-Encoding": "identity"},
                    )
                except (ValueError, ImportError, httpx.InvalidURL):
                    raise UsageError("HTTPS_PROXY, HTTP_PROXY and ALL_PROXY must be http:// or https:// URLs") from None
            return self._clients[key]

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        """As in Docker and podman: `*.crt` are CAs, and a `*.cert` with its `*.key` is ours."""
        context, chosen = ssl.create_default_context(), self.access.cert_dir
        if not self.access.tls_verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if chosen and not os.path.isdir(chosen):
            raise UsageError(f"{chosen} is not a directory of certificates")
        usual = [os.path.expanduser(f"{directory}/{self._host}") for directory in _CERT_DIRECTORIES if self._host]
        for directory in [chosen] if chosen else usual:
            for path in sorted(glob.glob(f"{glob.escape(directory)}/*")):
                try:
                    if path.endswith(".crt"):
                        context.load_verify_locations(cadata=_certificates_in(path))
                    elif path.endswith(".cert"):
                        context.load_cert_chain(path, f"{path.removesuffix('.cert')}.key", password="")
                except (OSError, ValueError):
                    what = "certificates" if path.endswith(".crt") else "a certificate, with its plain .key beside it"
                    raise UsageError(f"{path} must be readable, and hold {what}") from None
        return context


def _certificates_in(path: str) -> bytes:
    with open(path, "rb") as file:
        return b"".join(der_blocks(file.read(limits.DOCUMENT_SIZE), "CERTIFICATE"))


def body_of(response: httpx.Response, what: str) -> bytes:
    body = bytearray()
    for chunk in response.iter_raw():
        body += chunk
        limits.check(len(body), limits.DOCUMENT_SIZE, f"the size of {what}")
    return bytes(body)


def refusal(response: httpx.Response, reason: str = "") -> OcistoreError:
    kind = NotFoundError if response.status_code == 404 else OcistoreError
    return kind(f"{public(response.url)} answers {_status(response)}{reason and f': {quoted(reason)}'}")


def parse_url(text: str, base: httpx.URL | None = None) -> httpx.URL:
    try:
        url = base.join(text) if base else httpx.URL(text)
        if url.host and "%" not in url.host and (url.port or 0) < 1 << 16:
            return url
    except (httpx.InvalidURL, ValueError):
        pass
    raise OcistoreError("a URL is not valid")  # It is not shown: it may be signed.


def public(url: httpx.URL) -> str:
    """Without the password and the query, which may be a signature."""
    return f"{url.scheme}://{url.netloc.decode()}{url.path[:200]}"


def same_origin(one: httpx.URL, other: httpx.URL) -> bool:
    return (one.scheme, one.host, one.port) == (other.scheme, other.host, other.port)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _status(response: httpx.Response) -> str:
    return f"{response.status_code} {httpx.codes.get_reason_phrase(response.status_code)}".strip()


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


def _passing(response: httpx.Response) -> Transient:
    error = Transient(f"{public(response.url)} answers {_status(response)}")
    wait = response.headers.get("Retry-After", "")
    with suppress(ValueError, OverflowError):
        if wait.isdecimal():
            error.retry_after = float(wait)
        else:  # By the server's clock, since a device's may be years off.
            then, now = map(email.utils.parsedate_to_datetime, (wait, response.headers.get("Date", "")))
            error.retry_after = then.timestamp() - now.timestamp()
    return error


def _failure(url: httpx.URL, error: httpx.HTTPError) -> OcistoreError:
    host, cause = url.netloc.decode(), error.__cause__ or error.__context__
    while cause and not isinstance(cause, OSError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        remedy = "put its CA in --cert-dir as a .crt file, or pass --tls-verify=false"
        return OcistoreError(f"the certificate of {host} is not trusted ({cause.verify_message}); {remedy}")
    if isinstance(cause, ssl.SSLError) and "CERTIFICATE" in str(cause.reason):
        return OcistoreError(f"{host} wants a client certificate that it trusts; put it in --cert-dir")
    if isinstance(error, httpx.TimeoutException):
        return Transient(f"{host} has stopped answering")
    if isinstance(error, httpx.ProxyError):
        return Transient(f"the proxy does not let us reach {host} ({error})")
    if isinstance(error, httpx.ConnectError):
        why = "it does not speak TLS; --tls-verify=false allows that" if isinstance(cause, ssl.SSLError) else error
        return NotTls(f"cannot connect to {host}: {why}")
    return Transient(f"the connection to {host} broke")  # The library's own words may quote a header.
