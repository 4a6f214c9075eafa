"""Whether an installed item is the one that a desired status means. A name and a version do not say so."""

from collections.abc import Collection

from ocistore.aos.origins import is_of_package
from ocistore.errors import IntegrityError
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.platform import Platform
from ocistore.store.content.reader import ContentStore
from ocistore.store.records import Layer, Record


def is_the_item(
    content: ContentStore, record: Record, item_type: str, digest: str | None, origins: Collection[str] | None = None
) -> bool:
    """Whether a record has an item's content.

    By the `digest` that the desired status states; else by its package's `origins`, or by any package's for None.
    """
    if record.type != item_type:
        return False
    if digest is None:
        if record.origins is None:  # The release that installed it went by names alone.
            return True
        return any(is_of_package(origin) if origins is None else origin in origins for origin in record.origins)
    if digest not in (record.digest, *record.indexes):
        return digest in shared_layers(content, record)
    # An index also needs to have been installed as `apply` would do it: for this machine, and in OCI's order.
    image = record.image
    in_order = image.stack[len(image.stack) - len(image.layers) :] == image.layers
    return in_order and Platform.host().fit(image.platform) is not None


def shared_layers(content: ContentStore, record: Record) -> dict[Digest, Layer]:
    """The layers of a layer item, by the digests of their blobs, which is how services name them."""
    if record.type != "layer":
        return {}
    try:
        blobs = oci.parse_manifest(content.document(record.image.manifest)).real_layers
    except IntegrityError:
        return {}
    return {blob.digest: layer for blob, layer in zip(blobs, record.image.layers, strict=False)}
