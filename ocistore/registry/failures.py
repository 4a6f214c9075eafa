"""Saying why a server of the user's own cannot be reached."""

import ssl
import time

import httpx


def why_unreachable(url: httpx.URL, error: BaseException, proxy: httpx.URL | None) -> str:
    host, cause = url.netloc.decode(), error
    while not isinstance(cause, OSError) and (deeper := cause.__cause__ or cause.__context__):
        cause = deeper
    if isinstance(cause, ssl.SSLCertVerificationError):
        is_of_dates = "expired" in cause.verify_message or "not yet valid" in cause.verify_message
        hint = f"; this machine's clock says {time.strftime('%F', time.gmtime())}" if is_of_dates else ""
        return f"the certificate of {host} is not trusted ({cause.verify_message}){hint}"
    if isinstance(cause, ssl.SSLError):
        return f"{host} has refused the TLS connection ({cause.reason}); it may not know our certificate"
    where = f"{host} through the proxy {proxy.netloc.decode()}" if proxy else host
    if isinstance(error, httpx.TimeoutException):
        return f"{where} does not answer"
    if isinstance(error, httpx.ConnectError | httpx.ProxyError):
        return f"cannot connect to {where}: {error or cause}"
    return f"the connection to {where} broke; it may not know our certificate"
