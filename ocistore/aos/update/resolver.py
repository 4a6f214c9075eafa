"""Where a desired status's missing items come from, and whether they may be trusted."""

from contextlib import ExitStack
from functools import cached_property
from typing import Self

from ocistore.aos.protocol.desired import DesiredItem, Package, parse_blob_urls, parse_desired
from ocistore.aos.update.blobs import BlobSource, lacking
from ocistore.aos.update.fetcher import Courier
from ocistore.aos.update.packages import Ready, SharedLayers, open_package
from ocistore.aos.update.state import Request
from ocistore.crypto.envelope import open_envelope
from ocistore.crypto.keys import load_certificates, load_key
from ocistore.crypto.trust import Trust
from ocistore.errors import IntegrityError
from ocistore.registry.access import Access
from ocistore.registry.client import connect
from ocistore.registry.http import Http
from ocistore.spec.reference import Reference
from ocistore.store.store import Store
from ocistore.transfer.downloads import Downloads
from ocistore.transfer.ingest.image import Plan
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.registry import RegistrySource


class Supply:
    """Making one reads the keys and the desired status, and touches neither the store nor the network."""

    def __init__(self, store: Store, request: Request) -> None:
        self._store, self._means, means = store, request.means, request.means
        key = load_key(means.key) if means.key else None
        certificate = load_certificates(means.cert)[0] if means.cert else None
        self.desired = parse_desired(request.document, lambda der: open_envelope(der, key, certificate))
        self._blobs = parse_blob_urls(request.blob_urls)
        trust = Trust(load_certificates(means.ca) if means.ca else [], self.desired.chains, self.desired.certificates)
        self._access, self._resources = Access(means.tls_verify, means.cert_dir, means.authfile), ExitStack()
        http = self._resources.enter_context(Http(store.settings.downloader, store.progress, self._access, plain=True))
        self.downloads = self._resources.enter_context(Downloads(store))
        self._courier = Courier(store, http, self.downloads, trust, key, request.origin)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._resources.close()

    def is_missing(self, entry: DesiredItem) -> bool:
        item = self._store.catalog.by_name(entry.name)
        if item is None or item.record.type != entry.type:
            return True
        if entry.package is None:
            return entry.digest not in (item.record.digest, *item.record.indexes)
        return entry.digest is not None and (entry.digest, item.id) not in self._shared.held_by

    def packages(self, entries: list[DesiredItem]) -> list[Package]:
        """Those that the entries may need. In protocol 7 only the documents tell which they do."""
        own = [entry.package for entry in entries if entry.package]
        return [*own, *(self._blobs.values() if len(own) < len(entries) else ())]

    def inspect(self, entry: DesiredItem) -> None:
        """Refuse now what would be refused after its download. An index's signature covers all that it lists."""
        package = entry.package or (self._blobs.get(entry.digest) if entry.digest else None)
        if entry.digest and not package and not self._means.registry:
            raise lacking([entry.digest])
        if not (package and package.signature) and not self._means.allow_unsigned:
            raise IntegrityError("it is not signed; --allow-unsigned trusts the desired status alone")
        if package:
            self._courier.inspect(package)

    def order(self, entries: list[DesiredItem]) -> None:
        self._courier.order(entry.package for entry in entries if entry.package)

    def fetch(self, entry: DesiredItem) -> Ready:
        if entry.package:
            return open_package(self._store, entry, self._courier.deliver(entry.package), self._shared)
        assert entry.digest is not None
        source = BlobSource(self._store, self._courier, self._blobs, entry.digest, self._registry(entry))
        options = ImportOptions(type=entry.type, keep_blobs=self._store.settings.keep_layer_blobs)
        plan = Plan(self._store, source, entry.name, options)
        plan.announce()
        return Ready(plan.build)

    @cached_property
    def _shared(self) -> SharedLayers:
        return SharedLayers(self._store, self.desired.entries)

    def _registry(self, entry: DesiredItem) -> RegistrySource | None:
        if not self._means.registry:
            return None
        text = self._means.registry.removeprefix("docker://")
        # An id comes from the message, and must not choose the host.
        host = Reference.parse(text.replace("{id}", "id")).host
        reference = Reference.parse(text.replace("{id}", entry.name.name))._replace(host=host, digest=entry.digest)
        registry = self._resources.enter_context(
            connect(reference, self._store.settings.downloader, self._store.progress, self._access)
        )
        return RegistrySource(self._store, registry, self.downloads)
