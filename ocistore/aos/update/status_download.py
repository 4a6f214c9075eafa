"""Downloading a desired status."""

from ocistore.aos.update.request import ApplyOptions
from ocistore.errors import NotFoundError
from ocistore.registry.failures import refusal
from ocistore.registry.http import Http, body_of, parse_url
from ocistore.store.store import Store


def is_url(source: str) -> bool:
    return source.startswith(("http://", "https://"))


def status_client(store: Store, options: ApplyOptions) -> Http:
    """A desired status needs TLS, unless its signature will be checked."""
    settings, access = store.settings, options.access._replace(authfile=None)
    return Http(settings.downloader, store.progress, access, plain=settings.require_signed_status)


def download_status(http: Http, url: str, known_tag: str = "", *, may_be_absent: bool = False) -> tuple[bytes, str]:
    """The document and its ETag. The document is empty if it still has the `known_tag`."""
    with http.request("GET", parse_url(url), {"If-None-Match": known_tag} if known_tag else {}) as response:
        if known_tag and response.status_code == 304:
            return b"", known_tag
        if response.status_code == 403 and may_be_absent:  # So S3 answers for a file that it does not have.
            raise NotFoundError(str(refusal(response)))
        if not response.is_success:
            raise refusal(response)
        return body_of(response, "the desired status"), response.headers.get("ETag", "")
