"""Saying why a request has failed, and whether trying again may help."""

import email.utils
import ssl
import time
from contextlib import suppress

import httpx
import socksio

from ocistore.errors import NotFoundError, OcistoreError, quoted
from ocistore.registry.proxies import proxy_for


class Transient(OcistoreError):
    """A failure that may pass, so that trying again may help."""

    retry_after = 0.0


class NotTls(Transient):
    """A failure to connect in TLS. Plain HTTP might answer there."""


def refusal(response: httpx.Response, reason: str = "") -> OcistoreError:
    kind = NotFoundError if response.status_code == 404 else OcistoreError
    return kind(f"{public(response.url)} answers {_status(response)}{reason and f': {quoted(reason)}'}")


def public(url: httpx.URL) -> str:
    """Without the password and the query, which may be a signature."""
    return f"{url.scheme}://{url.netloc.decode()}{url.path[:200]}"


def _status(response: httpx.Response) -> str:
    return f"{response.status_code} {httpx.codes.get_reason_phrase(response.status_code)}".strip()


def transient_refusal(response: httpx.Response, reason: str) -> Transient:
    error = Transient(str(refusal(response, reason)))
    wait = response.headers.get("Retry-After", "")
    with suppress(ValueError, OverflowError):
        if wait.isdecimal():
            error.retry_after = float(wait)
        else:  # By the server's clock, since a device's may be years off.
            then, now = map(email.utils.parsedate_to_datetime, (wait, response.headers.get("Date", "")))
            error.retry_after = then.timestamp() - now.timestamp()
    return error


def connection_failure(url: httpx.URL, error: Exception) -> OcistoreError:
    host, cause = url.netloc.decode(), _cause_of(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        remedy = "put its CA in --cert-dir as a .crt file, or pass --tls-verify=false"
        return OcistoreError(f"the certificate of {host} is not trusted ({cause.verify_message}); {remedy}")
    if isinstance(cause, ssl.SSLError) and "CERTIFICATE" in str(cause.reason):
        return OcistoreError(f"{host} wants a client certificate that it trusts; put it in --cert-dir")
    proxy = proxy_for(url)
    through = f"the proxy {proxy.netloc.decode()}" if proxy else ""
    if isinstance(error, httpx.ProxyError | socksio.ProtocolError):
        return NotTls(f"{through} does not let us reach {host} ({error})")
    if proxy and isinstance(error, httpx.ConnectError | httpx.ConnectTimeout) and not isinstance(cause, ssl.SSLError):
        return NotTls(f"cannot connect to {host} through {through}: {error}")
    host += f", through {through}," if proxy else ""
    if isinstance(error, httpx.TimeoutException):
        return Transient(f"{host} has stopped answering")
    if isinstance(error, httpx.ConnectError):
        why = "it does not speak TLS; --tls-verify=false allows that" if isinstance(cause, ssl.SSLError) else error
        return NotTls(f"cannot connect to {host.removesuffix(',')}: {why}")
    return Transient(f"the connection to {host} broke")  # The library's own words may quote a header.


def why_unreachable(url: httpx.URL, error: BaseException, proxy: httpx.URL | None) -> str:
    """Why a fleet's server or a cloud cannot be reached. `connection_failure` has the remedies for a registry."""
    host, cause = url.netloc.decode(), _cause_of(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        is_of_dates = "expired" in cause.verify_message or "not yet valid" in cause.verify_message
        hint = f"; this machine's clock says {time.strftime('%F', time.gmtime())}" if is_of_dates else ""
        return f"the certificate of {host} is not trusted ({cause.verify_message}){hint}"
    if isinstance(cause, ssl.SSLError) and cause.reason and "EOF" not in cause.reason:
        return f"{host} has refused the TLS connection ({cause.reason}); it may not know our certificate"
    where = f"{host} through the proxy {proxy.netloc.decode()}" if proxy else host
    if isinstance(error, httpx.TimeoutException):
        return f"{where} does not answer"
    if isinstance(error, httpx.ConnectError | httpx.ProxyError):
        return f"cannot connect to {where}: {str(error) or str(cause) or 'it has closed the connection'}"
    return f"the connection to {where} broke; it may not know our certificate"


def _cause_of(error: BaseException) -> BaseException:
    """The system's own error, under those that the libraries have wrapped it in."""
    while not isinstance(error, OSError) and (deeper := error.__cause__ or error.__context__):
        error = deeper
    return error
