"""`enrol`: making the unit's keys, getting their certificates from a fleet's server, and remembering that server."""

import os
import re
import ssl
import time
from contextlib import suppress

import httpx
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from ocistore.agent.link.certificates import save_certificate
from ocistore.aos.link.envelope import DISCOVERY
from ocistore.crypto.keys import load_key
from ocistore.crypto.requests import certificate_fingerprint, chain_pem, key_pem, new_key, request_for
from ocistore.errors import IntegrityError, OcistoreError, StateError, UsageError, quoted
from ocistore.linux.files import make_directories, replacing
from ocistore.registry.access import Access
from ocistore.registry.http import Http, body_of, server_url
from ocistore.registry.tls import NO_CHECK_TIME
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.link import Enrolment
from ocistore.spec.names import UNIT_OR_USER
from ocistore.store.clock import is_believable, wrong_clock
from ocistore.store.store import Store


def enrol(store: Store, url: str, token: str, system_id: str | None, model: str | None) -> str:
    """Returns the unit's id. If it is cut off it can be run again, and so it can for another server."""
    files, system_id = Enrolment(store.layout.root), system_id or store.settings.system_id or store.settings.node.id
    if not re.fullmatch(UNIT_OR_USER, system_id):
        raise UsageError(
            f"{quoted(system_id)} cannot be a unit's id: give --id up to 64 letters, digits, dots and dashes"
        )
    if not (match := re.fullmatch(r"[0-9a-f]{32}\.([0-9a-f]{64})", token.strip())):
        raise UsageError("that is not a whole token; `ocistore fleet token` makes one")
    server = server_url(url)
    store.layout.require_writable()
    make_directories(files.directory, 0o700)
    request = {"system_uid": system_id, "model_name": model}
    for kind, (_, key) in (("online", files.online), ("offline", files.offline)):
        request[f"{kind}_public_csr"] = request_for(_own_key(key), system_id)
    ca = _ca_of(store, server, match[1])
    reply = _provision(store, server, ca, match[0], request)
    with suppress(FileNotFoundError):
        os.unlink(files.record)
    for kind, pair in (("online", files.online), ("offline", files.offline)):
        save_certificate(reply.text(f"{kind}_certificate"), *pair)
    for path, content in (
        (files.ca, ca),
        (files.record, dump_json({"serviceDiscoveryUrl": str(server.join(DISCOVERY)), "systemId": system_id})),
    ):
        with replacing(path, 0o644) as file:
            file.write(content)
    return system_id


def _own_key(path: str) -> RSAPrivateKey:
    """It is saved before the server hears of it, so that a second try is known for the same unit."""
    with suppress(OcistoreError):
        return load_key(path)
    with replacing(path, 0o600) as file:
        file.write(key_pem(key := new_key()))
    return key


def _ca_of(store: Store, server: httpx.URL, fingerprint: str) -> bytes:
    """The server cannot be verified yet, so it is told nothing until its CA has been."""
    with Http(store.settings.downloader, store.progress, Access(tls_verify=False)) as http:
        status, body = _ask(http, "GET", server.join("/ca.pem"), {})
    with suppress(ValueError, x509.InvalidVersion):
        if status == 200 and certificate_fingerprint(ca := x509.load_pem_x509_certificate(body)) == fingerprint:
            return chain_pem(ca)
    raise IntegrityError(f"{server.netloc.decode()} is not the server that has made this token")


def _provision(store: Store, server: httpx.URL, ca: bytes, token: str, request: dict[str, str | None]) -> Fields:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=ca.decode())
    if not is_believable(time.time()):
        store.progress.note(wrong_clock())
        context.verify_flags |= NO_CHECK_TIME
    with Http(store.settings.downloader, store.progress, Access(), context=context) as http:
        headers = {"Authorization": f"Token {token}", "Content-Type": "application/json"}
        status, body = _ask(http, "POST", server.join("/api/v11/units/provisioning/"), headers, dump_json(request))
    reply = Fields.parse(body, "the server's answer")
    if status != 201:
        kind = {409: StateError, 400: UsageError, 422: UsageError}.get(status, OcistoreError)
        raise kind(f"the server refuses: {reply.text('message')[:500]}")
    return reply


def _ask(http: Http, method: str, url: httpx.URL, headers: dict[str, str], body: bytes = b"") -> tuple[int, bytes]:
    def attempt() -> tuple[int, bytes]:
        with http.request(method, url, headers, (lambda: body) if body else None) as response:
            return response.status_code, body_of(response, "the server's answer")

    return http.retrying(attempt)
