"""Turning what the user gives to `apply` into a request. As a program, it takes up the update under way."""

import os
import pickle
import sys
from contextlib import closing

from ocistore.aos.update.apply import apply
from ocistore.aos.update.state import Means, Request, load_request
from ocistore.errors import NotFoundError, OcistoreError, system_errors
from ocistore.registry.access import Access
from ocistore.registry.http import Http, body_of, parse_url, refusal
from ocistore.spec.fields import read_document
from ocistore.spec.pem import text_of
from ocistore.store.store import Store

_FILES = "ca", "key", "cert", "cert_dir", "authfile"


def make_request(store: Store, source: str | None, blob_urls: str | None, means: Means) -> Request:
    """With no source it is the update under way, with further replies, and other means where they are given."""
    given = {name: value for name, value in means._asdict().items() if value != Means._field_defaults[name]}
    given |= {name: os.path.abspath(given[name]) for name in _FILES if name in given}
    replies = f"{text_of(read_document(blob_urls, 'the blobUrls replies'))}\n".encode() if blob_urls else b""
    if source is None:
        earlier = load_request(store.catalog)
        if earlier is None:
            raise NotFoundError("no update is under way; name a desired status")
        return earlier._replace(blob_urls=earlier.blob_urls + replies, means=earlier.means._replace(**given))
    settings = store.settings
    means = Means(settings.ca_file or None, settings.key_file or None, settings.cert_file or None)._replace(**given)
    if source.startswith(("http://", "https://")):
        return Request(_download(store, source, means), replies, source, means)
    return Request(read_document(source, "the desired status"), replies, os.path.abspath(source), means)


def _download(store: Store, url: str, means: Means) -> bytes:
    """Unlike its packages it is not signed, so it needs TLS."""

    def get() -> bytes:
        with http.request("GET", parse_url(url), {}) as response:
            if not response.is_success:
                raise refusal(response)
            return body_of(response, "the desired status")

    with Http(store.settings.downloader, store.progress, Access(means.tls_verify, means.cert_dir)) as http:
        return http.retrying(get)


def main() -> None:
    """The daemon starts this. What it prints goes to the daemon's log."""
    try:
        with system_errors(), closing(Store(pickle.load(sys.stdin.buffer))) as store:
            outcome = apply(store, lambda: make_request(store, None, None, Means()))
    except OcistoreError as error:
        sys.exit(str(error))
    if not outcome.waiting:
        print(f"the update is complete; it installed {', '.join(map(str, outcome.install)) or 'nothing'}")


if __name__ == "__main__":
    main()
