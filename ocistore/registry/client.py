"""One repository of a registry, as the OCI distribution specification has it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial

import httpx

from ocistore.errors import FormatError, IntegrityError, NotFoundError
from ocistore.progress import Progress
from ocistore.registry.access import Access
from ocistore.registry.authorization import Authorization
from ocistore.registry.http import Headers, Http, NotTls, body_of, parse_url, refusal, same_origin
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.oci import Descriptor
from ocistore.spec.reference import DOCKER_HUB, Reference
from ocistore.spec.settings import DownloaderSettings

_ACCEPT = {"Accept": ", ".join((*oci.INDEX_TYPES, *oci.MANIFEST_TYPES))}
_REFERRER_PAGES = 10


@contextmanager
def connect(
    reference: Reference, settings: DownloaderSettings, progress: Progress, access: Access, actions: str = "pull"
) -> Iterator["Registry"]:
    with Http(settings, progress, access, reference.host) as http:
        yield Registry(http, reference, actions)


class Registry:
    """A client for one repository. Threads may share it."""

    def __init__(self, http: Http, reference: Reference, actions: str = "pull") -> None:
        self._http, self.reference = http, reference
        self._authorization = Authorization(http, reference, http.access.authfile, actions)

    def manifest(self, target: str) -> Descriptor:
        """An index or a manifest, by tag or digest, with its bytes."""

        def get() -> tuple[bytes, str]:
            with self._request("GET", self._url(f"manifests/{target}"), _ACCEPT) as response:
                if response.status_code == httpx.codes.NOT_FOUND:
                    raise NotFoundError(f"{self.reference.host} has no {target} in {self.reference.repository}")
                self._expect(response)
                return body_of(response, "the manifest"), response.headers.get("Docker-Content-Digest", "")

        data, stated = self._http.retrying(get)
        found = Descriptor.of(oci.parse_index_or_manifest(data, "the manifest").media_type, data)
        stated = target if target.startswith("sha256:") else stated
        if stated.startswith("sha256:") and stated != found.digest:
            raise IntegrityError(f"the manifest's digest should be {stated[:71]}, but is {found.digest}")
        return found

    def blob(self, blob: Descriptor, offset: int = 0) -> Iterator[bytes]:
        """A blob's bytes from an offset, as the registry sends them: not yet verified."""
        return self._http.resuming(partial(self._request, "GET", self._url(f"blobs/{blob.digest}")), offset, blob.size)

    def referrers(self, subject: Digest, artifact_type: str) -> list[Descriptor]:
        def get(url: httpx.URL) -> tuple[oci.Index | None, str | None]:
            with self._request("GET", url, {}) as response:
                if not response.is_success:
                    return None, None
                page = Fields.parse(body_of(response, "the referrers"), "the list of referrers")
                return oci.Index.read(page), response.links.get("next", {}).get("url")

        url = self._url(f"referrers/{subject}").copy_set_param("artifactType", artifact_type)
        found: list[Descriptor] = []
        for _ in range(_REFERRER_PAGES):
            page, following = self._http.retrying(partial(get, url))
            found += page.manifests if page else map(Descriptor.read, self._tagged_referrers(subject))
            if not following:
                break
            url = parse_url(following, url)
        return [entry for entry in found if entry.artifact_type == artifact_type]

    def put_blob(self, blob: Descriptor, chunks: Callable[[], Iterable[bytes]]) -> None:
        def upload() -> None:
            with self._request("HEAD", self._url(f"blobs/{blob.digest}"), {}) as response:
                if response.is_success:
                    return
            with self._request("POST", self._url("blobs/uploads/"), {}) as response:
                self._expect(response)
                place = parse_url(response.headers.get("Location", ""), response.url)
            query = b"&".join(filter(None, [place.query, f"digest={blob.digest}".encode()]))
            headers = {"Content-Type": "application/octet-stream", "Content-Length": str(blob.size)}
            with self._request("PUT", place.copy_with(query=query), headers, chunks) as response:
                self._expect(response)

        self._http.retrying(upload)

    def put_manifest(self, target: str, document: Descriptor) -> bool:
        """Upload an index or a manifest. Returns whether the registry has taken note of its subject."""

        def put() -> bool:
            url, headers = self._url(f"manifests/{target}"), {"Content-Type": document.media_type}
            with self._request("PUT", url, headers, lambda: document.data or b"") as response:
                self._expect(response)
                return "OCI-Subject" in response.headers

        return self._http.retrying(put)

    def put_referrer(self, subject: Digest, referrer: Descriptor) -> None:
        """A registry with no referrers API gets an index of them, under a tag that is named for the subject."""
        if not self.put_manifest(referrer.digest, referrer):
            others = [
                entry.original for entry in self._tagged_referrers(subject) if entry.text("digest") != referrer.digest
            ]
            index = dump_json({"schemaVersion": 2, "mediaType": oci.INDEX, "manifests": [*others, referrer.to_json()]})
            self.put_manifest(tag_for(subject), Descriptor.of(oci.INDEX, index))

    def _tagged_referrers(self, subject: Digest) -> list[Fields]:
        try:
            return Fields.parse(self.manifest(tag_for(subject)).data or b"", "the referrers").sections("manifests")
        except NotFoundError:
            return []

    @cached_property
    def _base(self) -> httpx.URL:
        host = self.reference.host
        secure = parse_url(f"https://{'registry-1.docker.io' if host == DOCKER_HUB else host}/v2/")

        def probe() -> httpx.URL:
            try:
                with self._http.request("GET", secure, {}):
                    return secure
            except NotTls:
                with self._http.request("GET", plain := secure.copy_with(scheme="http"), {}):
                    return plain

        return self._http.retrying(probe) if self._http.allows_plain(secure) else secure

    def _url(self, path: str) -> httpx.URL:
        return self._base.join(f"{self.reference.repository}/{path}")

    @contextmanager
    def _request(
        self, method: str, url: httpx.URL, headers: Headers, body: Callable[[], Iterable[bytes] | bytes] | None = None
    ) -> Iterator[httpx.Response]:
        for last in (False, False, True):  # A token that another thread has just fetched may have expired too.
            sent = self._authorization.header if same_origin(url, self._base) else ""
            with self._http.request(
                method, url, {**headers, **({"Authorization": sent} if sent else {})}, body
            ) as response:
                # A challenge from a host that we were redirected to gets no answer.
                if response.status_code != httpx.codes.UNAUTHORIZED or not same_origin(response.url, self._base):
                    yield response
                    return
            if not last:
                self._authorization.renew(sent, response.headers.get("WWW-Authenticate", ""))
        raise self._authorization.denial()

    def _expect(self, response: httpx.Response) -> None:
        if response.is_success:
            return
        reason = ""
        with suppress(FormatError):
            errors = Fields.parse(body_of(response, "the reply"), "the reply").sections("errors")
            reason = "; ".join(error.text("message") or error.text("code") for error in errors)
        raise refusal(response, self._authorization.scrubbed(reason))


def tag_for(digest: Digest) -> str:
    return f"sha256-{digest.hex}"
