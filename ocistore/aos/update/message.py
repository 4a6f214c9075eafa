"""Reading a request: from the user's file or URL, and then, with the unit's keys, into a desired status."""

import os
from collections.abc import Mapping
from typing import NamedTuple

from ocistore.aos.protocol.desired import Desired, Package, parse_blob_urls, parse_desired
from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.crypto.envelope import Recipient
from ocistore.crypto.keys import load_certificates, load_key
from ocistore.crypto.trust import Trust
from ocistore.registry.http import Http, body_of, parse_url, refusal
from ocistore.spec.digest import Digest
from ocistore.spec.fields import read_document
from ocistore.spec.pem import text_of
from ocistore.store.store import Store


class Message(NamedTuple):
    """A request that has been decrypted and parsed, with the keys that its packages will need."""

    request: Request
    desired: Desired
    blobs: Mapping[Digest, Package]
    """From protocol 7's replies."""
    trust: Trust
    recipient: Recipient

    @classmethod
    def open(cls, request: Request) -> "Message":
        """This reads the keys' files, and touches neither the store nor the network."""
        options = request.options
        recipient = Recipient(
            load_key(options.key) if options.key else None, load_certificates(options.cert)[0] if options.cert else None
        )
        desired, blobs = parse_desired(request.document, recipient), parse_blob_urls(request.blob_urls)
        trust = Trust(load_certificates(options.ca) if options.ca else [], desired.chains, desired.certificates)
        return cls(request, desired, blobs, trust, recipient)


def read_replies(path: str | None) -> bytes:
    """A file of `blobUrls` replies, in a form that further ones can be appended to."""
    return f"{text_of(read_document(path, 'the blobUrls replies'))}\n".encode() if path else b""


def read_request(store: Store, source: str, replies: bytes, options: ApplyOptions) -> Request:
    settings = store.settings
    options = options.over(
        ApplyOptions(settings.ca_file or None, settings.key_file or None, settings.cert_file or None)
    )
    if source.startswith(("http://", "https://")):
        return Request(_download(store, source, options), replies, source, options)
    return Request(read_document(source, "the desired status"), replies, os.path.abspath(source), options)


def _download(store: Store, url: str, options: ApplyOptions) -> bytes:
    """Unlike its packages a desired status is not signed, so it needs TLS."""

    def get() -> bytes:
        with http.request("GET", parse_url(url), {}) as response:
            if not response.is_success:
                raise refusal(response)
            return body_of(response, "the desired status")

    with Http(store.settings.downloader, store.progress, options.access._replace(authfile=None)) as http:
        return http.retrying(get)
