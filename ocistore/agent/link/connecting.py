"""Opening a link: discovery, and then the WebSocket. Both go through the environment's proxy."""

import ssl
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

import httpcore
import httpx
import socksio

from ocistore.aos.link.envelope import DISCOVERY, VERSION
from ocistore.aos.link.websocket import LinkError, WebSocket, upgrade_headers
from ocistore.errors import OcistoreError, UsageError, quoted
from ocistore.registry.access import Access
from ocistore.registry.failures import why_unreachable
from ocistore.registry.proxies import is_loopback, proxy_for
from ocistore.registry.tls import NO_CHECK_TIME, tls_context, trust_also
from ocistore.spec import limits
from ocistore.spec.fields import Fields
from ocistore.spec.link import LinkSettings
from ocistore.store.clock import is_believable
from ocistore.version import VERSION as RELEASE

_SCHEMES = {"https": "https", "wss": "https", "http": "http", "ws": "http"}
_BROKEN = httpcore.NetworkError, httpcore.TimeoutException, OSError


class PutOffError(LinkError):
    """A cloud's refusal. It may have said how long to wait."""

    seconds = 0.0


def checked_url(text: str) -> httpx.URL:
    """That of discovery or of a WebSocket, as one of HTTP."""
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(text)
        if url.scheme in _SCHEMES and url.host and (url.port or 0) < 1 << 16:
            if _SCHEMES[url.scheme] == "http" and not is_loopback(url.host):
                raise UsageError(f"{url.scheme}://{url.host} has no TLS, which is taken only on loopback")
            return url.copy_with(scheme=_SCHEMES[url.scheme])
    raise UsageError("the cloud's URL is not valid")  # It is not shown: it may have a token.


@asynccontextmanager
async def connected(settings: LinkSettings) -> AsyncIterator[WebSocket]:
    """The certificate is read anew each time, so a renewed one needs no restart."""
    async with AsyncExitStack() as stack:
        client = _Client(settings, stack)
        places, token = await _discover(client, settings)
        for place in places[:-1]:
            with suppress(LinkError):
                socket = await _open_socket(client, place, token)
                break
        else:
            socket = await _open_socket(client, places[-1], token)
        yield socket


class _Client:
    """The HTTP side of one attempt. Its responses stay open until the stack ends."""

    def __init__(self, settings: LinkSettings, stack: AsyncExitStack) -> None:
        self._settings, self._stack = settings, stack
        self._clients: dict[httpx.URL | None, httpx.AsyncClient] = {}

    async def request(self, method: str, url: httpx.URL, expected: int, **options: Any) -> tuple[httpx.Response, bytes]:
        """With its body, unless the connection has been upgraded."""
        proxy, body = proxy_for(url), b""
        try:
            client = self._clients.get(proxy) or await self._new_client(proxy)
            response = await self._stack.enter_async_context(client.stream(method, url, **options))
            if response.status_code != 101:
                async for chunk in response.aiter_raw():
                    limits.check(len(body := body + chunk), limits.MIB, "the size of the cloud's answer")
        except (httpx.HTTPError, socksio.ProtocolError, ssl.SSLError) as error:
            raise LinkError(why_unreachable(url, error, proxy)) from None
        if response.status_code != expected:
            raise _refusal(response, body)
        return response, body

    async def _new_client(self, proxy: httpx.URL | None) -> httpx.AsyncClient:
        client = self._clients[proxy] = httpx.AsyncClient(
            verify=_context(self._settings),
            proxy=proxy
            and httpx.Proxy(proxy, ssl_context=tls_context(Access(), "") if proxy.scheme == "https" else None),
            trust_env=False,
            timeout=3 * self._settings.patience,
            headers={"User-Agent": f"ocistore/{RELEASE}", "Accept": "application/json", "Accept-Encoding": "identity"},
        )
        return await self._stack.enter_async_context(client)


async def _discover(client: _Client, settings: LinkSettings) -> tuple[list[httpx.URL], str]:
    url = checked_url(settings.url)
    request = {"version": VERSION, "systemId": settings.system_id, "supportedProtocols": ["wss"]}
    _, body = await client.request("POST", url.copy_with(path=DISCOVERY) if url.path == "/" else url, 200, json=request)
    reply = Fields.parse(body, "the answer to discovery")
    if not (places := reply.texts("connectionInfo")[:8]):
        error = PutOffError("discovery names no server to connect to")
        error.seconds = (reply.lenient(reply.number, "nextRequestDelay") or 0) / 1000
        raise error
    if not (token := reply.text("authToken")).isascii() or not token.isprintable():
        raise reply.error("authToken", "cannot be sent in a header")
    return list(map(checked_url, places)), token.strip()


async def _open_socket(client: _Client, url: httpx.URL, token: str) -> WebSocket:
    response, _ = await client.request("GET", url, 101, headers=upgrade_headers(token))
    stream: httpcore.AsyncNetworkStream = response.extensions["network_stream"]

    async def read() -> bytes:
        with suppress(*_BROKEN):
            return await stream.read(64 * limits.KIB)
        return b""

    async def write(data: bytes) -> None:
        try:
            await stream.write(data)
        except _BROKEN:
            raise LinkError("the link has dropped") from None

    return WebSocket(read, write, is_client=True, largest=limits.DOCUMENT_SIZE)


def _context(settings: LinkSettings) -> ssl.SSLContext:
    """With a CA of its own the unit trusts no other. While its clock is not set, it cannot judge any dates."""
    context, (certificate, key) = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), settings.online
    if settings.ca:
        trust_also(context, settings.ca)
    else:
        context.load_default_certs()
    if not is_believable(time.time()):
        context.verify_flags |= NO_CHECK_TIME
    try:
        if certificate:
            context.load_cert_chain(certificate, key or None, password="")
    except OSError:
        raise UsageError(
            f"{certificate} and {key} must be readable, and hold a certificate and its key as PEM"
        ) from None
    return context


def _refusal(response: httpx.Response, body: bytes) -> PutOffError:
    reason, wait = "", response.headers.get("Retry-After", "")
    with suppress(OcistoreError):
        reason = Fields.parse(body, "it").text("message")
    error = PutOffError(
        f"{response.url.netloc.decode()} answers {response.status_code}{reason and f': {quoted(reason)}'}"
    )
    error.seconds = float(wait[:6]) if wait.isascii() and wait.isdigit() else 0
    return error
