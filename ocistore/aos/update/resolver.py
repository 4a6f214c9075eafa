"""Turning the missing items of a plan into pending ones: from a delta where one serves, and else whole."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Self

from ocistore.aos import origins
from ocistore.aos.protocol.desired import DesiredItem, Package
from ocistore.aos.update.blobs import BlobSource, lacking
from ocistore.aos.update.fetcher import Fetcher
from ocistore.aos.update.inventory import origins_of
from ocistore.aos.update.message import Message
from ocistore.aos.update.packages import SharedLayers, open_delta, open_package
from ocistore.aos.update.plan import Plan
from ocistore.cancellation import Cancellation
from ocistore.errors import IntegrityError, NoSpaceError, OcistoreError, about, is_about, may_pass, system_errors
from ocistore.formats.chunks import all_chunks
from ocistore.registry.http import Http
from ocistore.registry.registries import Registries
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.policy import AOS, Origin
from ocistore.spec.reference import Reference
from ocistore.store.clock import is_believable
from ocistore.store.partials import delete_partials
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.downloads import Downloads
from ocistore.transfer.ingest.bases import BaseQuery, installed_base
from ocistore.transfer.ingest.deltas import Delta, can_prove
from ocistore.transfer.ingest.gate import Gate
from ocistore.transfer.ingest.image import PendingImage
from ocistore.transfer.ingest.install import PendingItem
from ocistore.transfer.ingest.pull import choose_deltas
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.registry import RegistrySource


class Resolver:
    """The source of one update's items. What it gives can be installed until its block ends."""

    def __init__(
        self, store: Store, message: Message, plan: Plan, installed: Mapping[ItemName, Item], cancellation: Cancellation
    ) -> None:
        self._store, self._message, self._plan, self._installed = store, message, plan, installed
        self._options, self._resources = message.request.options, ExitStack()
        self._gate = Gate(self._options.image_keys.over(store.settings.image_keys), store.progress)
        # Packages are signed, so they may come over plain HTTP.
        access = self._options.access._replace(ca_file=self._options.ca, check_dates=is_believable(time.time()))
        http = Http(store.settings.downloader, store.progress, access, plain=True)
        self._resources.enter_context(http)
        self._downloads = self._resources.enter_context(Downloads(store, cancellation))
        self._fetcher = Fetcher(store, http, self._downloads, message)
        self._offers = dict(plan.deltas)
        self._delta_bases: dict[ItemName, Digest | None] = {}
        """For each item that has been resolved to a delta, the content digest of its base."""
        self._given_up = set(plan.whole)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._resources.close()

    def check(self, item: DesiredItem) -> None:
        """Refuse now what would be refused after its download. An index's signature covers all that it lists."""
        package = item.package or (self._message.blobs.get(item.digest) if item.digest else None)
        if item.digest and not package and not self._options.registry:
            raise lacking([item.digest])
        if item.package:
            self._gate.admit_unsigned(AOS, "a package of protocols 4 to 6")
        else:
            reference = self._reference(item)
            is_required = self._gate.requirements(Origin("docker", reference=reference) if reference else AOS)
            if is_required and not package:  # The signature of cosign's will vouch for it.
                return
        self._check(package)
        if offer := self._offers.get(item.name):
            try:
                self._check(offer.package)
            except OcistoreError as error:
                self._give_up_delta(item.name, error)

    def fetch(self, items: Sequence[DesiredItem]) -> Iterator[tuple[ItemName, PendingItem]]:
        """Download the items side by side, and give each once it is verified and its documents are read."""
        with self._store.using(if_present=self._bases(items)):
            self._start_downloads(items)
            for item in items:
                with about(item.name):
                    pending = self._resolve(item)
                yield item.name, pending

    def give_up_deltas(self, error: OcistoreError) -> list[DesiredItem]:
        """After an install has failed: the items to resolve again, whole, if a delta was to blame.

        That is so if the error is laid to its item. Other deltas from the same base go with it, since it is most often
        the base that is damaged. A lack of space is laid to no item, and can be the fault of a component's delta:
        the changed files are packed less tightly, or not at all. A service takes the same space either way.
        """
        bases = {base for name, base in self._delta_bases.items() if is_about(error, name)}
        names = {name for name, base in self._delta_bases.items() if base in bases}
        if isinstance(error, NoSpaceError):
            components = {item.name for item in self._plan.missing if item.type == "component"}
            names |= components.intersection(self._delta_bases)
        for name in names:
            self._give_up_delta(name, error)
        return [item for item in self._plan.missing if item.name in names]

    def discard_downloads(self, types: Collection[str] | None) -> None:
        """Delete the downloads for the items of these types, which have been installed; or all."""
        if types is None:
            keys = self._plan.downloads
        else:
            keys = [package.key for item in self._plan.missing if item.type in types for package in item.packages]
        self._downloads.discard(None if types is None else keys)
        delete_partials(self._store.settings, keys)

    def _bases(self, items: Sequence[DesiredItem]) -> list[Item]:
        """The installed items that these will be built on, which their downloads must not evict."""
        digests = {self._offers[item.name].base for item in items if item.name in self._offers}
        increments = (BaseQuery(None, Lineage(), item.name, None) for item in items if item.is_increment)
        return [
            *(base for digest in digests for base in self._store.catalog.by_content(digest)),
            *(base for query in increments for base in installed_base(self._store, query)),
        ]

    def _start_downloads(self, items: Sequence[DesiredItem]) -> None:
        """Start each item's delta or package. Protocol 7's blobs wait, since only documents tell which are needed."""
        offers = self._offers
        chosen = (offers[item.name].package if item.name in offers else item.package for item in items)
        self._fetcher.start(filter(None, chosen))

    def _resolve(self, item: DesiredItem) -> PendingItem:
        if item.package is None:
            return self._from_blobs(item)
        expected = origins_of(item.package, self._message.trust)
        if item.name in self._offers:
            try:
                with system_errors():
                    return self._from_delta(item, expected)
            except OcistoreError as error:
                self._give_up_delta(item.name, error)
        pending = open_package(self._store, item, self._fetcher.fetch(item.package), self._shared)
        pending.origins = expected
        return pending

    def _check(self, package: Package | None) -> None:
        if not (package and package.signature) and not self._options.allow_unsigned:
            raise IntegrityError("it is not signed; --allow-unsigned trusts the desired status alone")
        if package:
            self._fetcher.check(package)

    def _from_delta(self, item: DesiredItem, expected: tuple[str, ...]) -> PendingItem:
        """What ties a delta to its item is signed: its header has the digest that the package's signature covers."""
        package = self._fetcher.fetch(self._offers[item.name].package)
        source = DeltaSource(partial(all_chunks, package.file), package.size)
        origin = source.header.package and origins.of_signed(source.header.package.raw)
        if not origin or origin not in expected:
            raise IntegrityError("it stands for another package")
        pending = open_delta(self._store, item, source, self._shared)
        pending.origins, self._delta_bases[item.name] = (origin,), source.header.lineage.base_digest
        return pending

    def _from_blobs(self, item: DesiredItem) -> PendingItem:
        assert item.digest is not None
        store, registry = self._store, self._registry(item)
        source = BlobSource(store, self._fetcher, self._message.blobs, item.digest, registry)
        options = ImportOptions(type=item.type, keep_blobs=store.settings.keep_layer_blobs, gate=self._gate)
        image = PendingImage(store, source, item.name, options)
        if item.name not in self._given_up:
            try:
                self._take_offered_deltas(image)
                if registry and not image.deltas:
                    registry.complete(choose_deltas(store, registry, image))
            except OcistoreError as error:
                if may_pass(error) and item.name in self._offers:
                    raise  # The link has given out, and the rest of the delta will cost less than the layers.
                self._give_up_delta(item.name, error)
                image.deltas.clear()
        for delta in image.deltas.values():
            self._delta_bases[item.name] = delta.source.header.lineage.base_digest
        image.prefetch()
        return image

    def _take_offered_deltas(self, image: PendingImage) -> None:
        """Those in the `blobUrls` replies. Each is signed, and names the manifest that it gives."""
        for documents in () if image.keeps_blobs else image.selection.images:
            if documents.is_verified and not can_prove(documents):
                continue
            manifest = self._message.blobs.get(documents.digest)
            lacking_size = sum(each.size for each in image.needs(documents)[0])
            for offer in sorted(manifest.deltas if manifest else (), key=lambda each: each.package.size):
                if offer.package.size < lacking_size and (bases := self._store.catalog.by_content(offer.base)):
                    self._check(offer.package)
                    self._offers[image.name] = offer
                    with self._store.using(if_present=bases):
                        package = self._fetcher.fetch(offer.package)
                    source = DeltaSource(partial(all_chunks, package.file), package.size)
                    if source.header.manifest != documents.digest:
                        raise IntegrityError("it stands for another image")
                    image.deltas[documents.digest] = Delta(self._store, source, documents.platform)
                    break

    def _give_up_delta(self, name: ItemName, error: OcistoreError) -> None:
        self._store.progress.note(f"fetching {name} whole, since its delta cannot be used ({error})")
        self._given_up.add(name)
        self._delta_bases.pop(name, None)
        if offer := self._offers.pop(name, None):
            self._fetcher.give_up(offer.package)
            if isinstance(error, NoSpaceError):
                delete_partials(self._store.settings, [offer.package.key])

    @cached_property
    def _shared(self) -> SharedLayers:
        return SharedLayers(self._store, self._installed.values(), self._message.desired.items)

    def _registry(self, item: DesiredItem) -> RegistrySource | None:
        reference = self._reference(item)
        return RegistrySource(self._store, self._registries, reference, self._downloads) if reference else None

    def _reference(self, item: DesiredItem) -> Reference | None:
        if not self._options.registry:
            return None
        text = self._options.registry.removeprefix("docker://")
        host = Reference.parse(text.replace("{id}", "id")).host  # An id must not choose the host.
        return Reference.parse(text.replace("{id}", item.name.name))._replace(host=host, digest=item.digest)

    @cached_property
    def _registries(self) -> Registries:
        registries = Registries(self._store.settings.downloader, self._store.progress, self._options.access)
        return self._resources.enter_context(registries)
