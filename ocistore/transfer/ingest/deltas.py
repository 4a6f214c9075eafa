"""Building an image from a delta and its base."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from ocistore.delta import wire
from ocistore.delta.applier import Applier
from ocistore.delta.base import Base, payload_of
from ocistore.errors import IntegrityError, NotFoundError, OcistoreError, StateError
from ocistore.formats.chunks import counted
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform
from ocistore.spec.policy import REFUSAL
from ocistore.store.records import Image, Item, Record, Stack, chain_digest
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.bases import BaseQuery
from ocistore.transfer.ingest.install import PendingItem
from ocistore.transfer.ingest.records import checked_stack, image_record, require_base, reuse_image
from ocistore.transfer.ingest.selection import Documents, Selection, select_manifest
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource


def can_prove(documents: Documents) -> bool:
    """Whether what a delta gives can be checked against an image's documents. A component's cannot."""
    return all(layer.is_tar for layer in documents.manifest.real_layers)


class Delta:
    """A delta whose base is installed. That item must be in use while the delta is applied."""

    def __init__(self, store: Store, source: DeltaSource, platform: Platform | None, chosen: str | None = None) -> None:
        """`chosen` is the base that the user named."""
        self._progress, self.source, header = store.progress, source, source.header
        # An increment may stand for a service's content, but has none of its tars.
        query = BaseQuery(
            chosen, header.lineage, header.name, platform, lambda image: payload_of(image) is header.base_payload
        )
        found = query.find(store.catalog)
        assert found.item is not None
        self.base, self._base_image = found.item, found.image

    def image(self, writer: Writer, documents: Documents, *, first_layer_on_top: bool) -> Image:
        """The image that `documents` describe. A service is proven against them; a component, against the delta."""
        if can_prove(documents):
            layers = self.tars(writer, documents.diff_ids())
            stack = checked_stack(writer, (), layers[::-1] if first_layer_on_top else layers)
            return image_record(writer, documents, layers, stack, chain_digest(stack))
        header = self.source.header
        with self._applying(writer, of_tars=False) as applier:
            stack = applier.component(header.payload, self._base_image.stack)
        return image_record(writer, documents, stack[-1:], stack, header.lineage.result or chain_digest(stack))

    def tars(self, writer: Writer, diff_ids: tuple[Digest, ...]) -> Stack:
        """The layers with these diff_ids: from the base where it has them, and else from the delta."""
        with self._applying(writer, of_tars=True) as applier:
            layers = applier.tars(diff_ids)
        require_base(writer, set(layers).intersection(self._base_image.stack))
        return layers

    @contextmanager
    def _applying(self, writer: Writer, *, of_tars: bool) -> Iterator[Applier]:
        with self._progress.task(f"delta from {self.base.name}", self.source.size) as advance:
            header, stream = wire.reading(counted(self.source.chunks(), advance))
            if of_tars != (header.payload is wire.Payload.TARS):
                raise wire.damaged("its payload is not of the kind that the manifest describes")
            with closing(Applier(writer, Base(writer.content, self._base_image), stream, header)) as applier:
                yield applier
            wire.read_end(stream)


class PendingDelta(PendingItem):
    """A delta by itself, which carries the documents of the image that it gives."""

    digest: Digest

    def __init__(self, store: Store, source: DeltaSource, name: ItemName, options: ImportOptions) -> None:
        self._header = header = source.header
        self.name, self.digest, self._type = name, header.root, options.type or header.type
        indexes, (documents,) = select_manifest(source, header.manifest)
        carrying = documents._replace(carried=header.signatures or documents.carried)
        self._selection = options.gate.admit(source, Selection(indexes, (carrying,)))
        if self._selection.images[0].is_verified:
            if not can_prove(documents):
                raise IntegrityError(f"{REFUSAL} no signature can prove a component's delta; import the whole image")
            if header.first_layer_on_top != options.first_layer_on_top:
                raise IntegrityError(f"{REFUSAL} the order of its layers is not signed; state it with --layer-order")
        installed = store.catalog.by_name(name)
        images = installed.record.images if installed else ()
        self._earlier = next((image for image in images if image.manifest == header.manifest), None)
        self._delta: Delta | OcistoreError
        """Or why it cannot be applied. That matters only if the image is not installed whole already."""
        try:
            self._delta = Delta(store, source, self._selection.images[0].platform, options.base)
        except (NotFoundError, StateError) as error:
            if self._earlier is None:
                raise
            self._delta = error

    def bases(self) -> list[Item]:
        return [self._delta.base] if isinstance(self._delta, Delta) else []

    def build(self, writer: Writer, alongside: Mapping[ItemName, Record]) -> Record:
        (documents,) = self._selection.images
        image = reuse_image(writer, documents, self._earlier)
        if image is None:
            if isinstance(self._delta, OcistoreError):
                raise self._delta
            image = self._delta.image(writer, documents, first_layer_on_top=self._header.first_layer_on_top)
        return Record(self._type, self.digest, tuple(map(writer.add_document, self._selection.indexes)), (image,))
