"""One repository of a registry, as the OCI distribution specification has it."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import httpx

from ocistore.errors import IntegrityError, NotFoundError
from ocistore.registry.http import Http, body_of, parse_url
from ocistore.registry.session import Session
from ocistore.registry.upload import Upload
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.oci import Descriptor
from ocistore.spec.reference import Reference

_ACCEPT = {"Accept": ", ".join((*oci.INDEX_TYPES, *oci.MANIFEST_TYPES))}
_REFERRER_PAGES = 10


class Registry:
    """A client for one repository. Threads may share it."""

    def __init__(self, http: Http, reference: Reference, actions: str = "pull") -> None:
        self._http, self.reference = http, reference
        self._session = Session(http, reference, actions)

    def manifest(self, target: str) -> Descriptor:
        """An index or a manifest, by tag or digest, with its bytes."""

        def get() -> tuple[bytes, str]:
            with self._session.request("GET", self._session.url(f"manifests/{target}"), _ACCEPT) as response:
                if response.status_code == httpx.codes.NOT_FOUND:
                    raise NotFoundError(f"{self.reference.host} has no {target} in {self.reference.repository}")
                self._session.expect(response)
                return body_of(response, "the manifest"), response.headers.get("Docker-Content-Digest", "")

        data, stated = self._http.retrying(get)
        found = Descriptor.of(oci.parse_index_or_manifest(data, "the manifest").media_type, data)
        stated = target if target.startswith("sha256:") else stated
        if stated.startswith("sha256:") and stated != found.digest:
            raise IntegrityError(f"the manifest's digest should be {stated[:71]}, but is {found.digest}")
        return found

    def blob(self, blob: Descriptor, offset: int = 0) -> Iterator[bytes]:
        """A blob's bytes from an offset, as the registry sends them: not yet verified."""
        return self._http.resuming(
            partial(self._session.request, "GET", self._session.url(f"blobs/{blob.digest}")), offset, blob.size
        )

    def referrers(self, subject: Digest, artifact_type: str = "") -> list[Descriptor]:
        """Those of one type, or all."""

        def get(url: httpx.URL) -> tuple[oci.Index | None, str | None]:
            with self._session.request("GET", url, {}) as response:
                if not response.is_success:
                    return None, None
                page = Fields.parse(body_of(response, "the referrers"), "the list of referrers")
                return oci.Index.read(page), response.links.get("next", {}).get("url")

        url = self._session.url(f"referrers/{subject}")
        url = url.copy_set_param("artifactType", artifact_type) if artifact_type else url
        found: list[Descriptor] = []
        for _ in range(_REFERRER_PAGES):
            page, following = self._http.retrying(partial(get, url))
            found += (page or oci.Index.read(self._tagged_referrers(subject))).manifests
            if not following:
                break
            url = parse_url(following, url)
        return [entry for entry in found if artifact_type in ("", entry.artifact_type)]

    def put_blob(self, blob: Descriptor, chunks: Callable[[], Iterable[bytes]]) -> None:
        Upload(self._session, blob, chunks).run()

    def put_manifest(self, target: str, document: Descriptor) -> bool:
        """Upload an index or a manifest. Returns whether the registry has taken note of its subject."""

        def put() -> bool:
            url, headers = self._session.url(f"manifests/{target}"), {"Content-Type": document.media_type}
            with self._session.request("PUT", url, headers, lambda: document.data or b"", patient=True) as response:
                self._session.expect(response)
                return "OCI-Subject" in response.headers

        return self._http.retrying(put)

    def put_referrer(self, subject: Digest, referrer: Descriptor) -> None:
        """A registry with no referrers API gets an index of them, under a tag that is named for the subject."""
        if not self.put_manifest(referrer.digest, referrer):
            listed = self._tagged_referrers(subject).sections("manifests")
            others = [entry.original for entry in listed if entry.text("digest") != referrer.digest]
            index = dump_json({"schemaVersion": 2, "mediaType": oci.INDEX, "manifests": [*others, referrer.to_json()]})
            self.put_manifest(tag_for(subject), Descriptor.of(oci.INDEX, index))

    def _tagged_referrers(self, subject: Digest) -> Fields:
        try:
            return Fields.parse(self.manifest(tag_for(subject)).data or b"", "the referrers")
        except NotFoundError:
            return Fields({}, "the referrers")


def tag_for(digest: Digest) -> str:
    return f"sha256-{digest.hex}"
