"""Reading a request: from the user's file or URL, and then, with the unit's keys, into a desired status."""

import os
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from ocistore.aos.protocol.desired import Desired, Package, parse_blob_urls, parse_desired
from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.aos.update.status_download import download_status, is_url, status_client
from ocistore.crypto.envelope import Recipient
from ocistore.crypto.keys import load_certificates, load_key
from ocistore.crypto.trust import Trust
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


def read_request(store: Store, source: str | Request, replies: bytes, options: ApplyOptions) -> Request:
    if isinstance(source, Request):
        return source
    options = options.over(ApplyOptions.of(store.settings))
    if is_url(source):
        with status_client(store, options) as http:
            return Request(http.retrying(partial(download_status, http, source))[0], replies, source, options)
    return Request(read_document(source, "the desired status"), replies, os.path.abspath(source), options)
