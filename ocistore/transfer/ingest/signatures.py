"""Finding an image's signatures in its source. None is verified here."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

from ocistore.errors import FormatError, IntegrityError, NotFoundError
from ocistore.spec import limits, oci, signatures
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields
from ocistore.spec.oci import Descriptor
from ocistore.spec.signatures import Signature
from ocistore.transfer.ingest.selection import Documents, Selection
from ocistore.transfer.sources.source import Source

# Whoever can push to a repository can put anything beside an image. That must not hide a good signature.
_passing_over = partial(suppress, FormatError, IntegrityError, NotFoundError)


class Signatures:
    """The signatures of one source's images. They are fetched only as far as they are asked for."""

    def __init__(self, source: Source, selection: Selection) -> None:
        self._source, root = source, source.root.digest
        self._indexes = selection.indexes if Digest.of(selection.indexes[0]) == root else ()
        self._read_before: dict[Digest, bytes] = {}

    def of(self, image: Documents) -> Iterator[Signature]:
        """Those that it carries, those of its index, and those of its manifest."""
        with _passing_over():
            yield from signatures.read_carried(image.carried)[: limits.SIGNATURES]
        if self._indexes:
            yield from (each._replace(indexes=self._indexes) for each in self._beside(self._source.root.digest))
        yield from self._beside(image.digest)

    def _beside(self, subject: Digest) -> Iterator[Signature]:
        holders = islice(self._source.signature_holders(subject), limits.SIGNATURES)
        with suppress(FormatError):  # The list of referrers.
            for layer in islice(chain.from_iterable(map(self._layers, holders)), limits.SIGNATURES):
                with _passing_over():
                    if layer.media_type == signatures.BUNDLE:
                        yield from Signature.of_bundle(self._read(layer))
                    else:
                        yield Signature(self._read(layer), Fields(layer.annotations, "it").base64(signatures.VALUE))

    def _layers(self, holder: Descriptor) -> Iterator[Descriptor]:
        """The latest first."""
        with _passing_over():
            for layer in reversed(oci.parse_manifest(self._read(holder)).layers):
                if layer.media_type in (signatures.PAYLOAD, signatures.BUNDLE) and layer.size <= limits.SIGNATURE_SIZE:
                    yield layer

    def _read(self, blob: Descriptor) -> bytes:
        data = self._read_before.get(blob.digest) or self._source.document(blob, "the signature")
        if len(data) <= limits.SIGNATURE_SIZE:
            self._read_before[blob.digest] = data
        return data
