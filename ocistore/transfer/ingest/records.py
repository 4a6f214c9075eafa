"""Putting an image's record together, from layers that have been stored: by a source, a delta or an earlier install."""

from collections.abc import Iterable

from ocistore.errors import FormatError, IntegrityError
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.store.layout import Kind
from ocistore.store.records import Form, Image, Layer, Stack
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.selection import Documents


def image_record(
    writer: Writer,
    documents: Documents,
    layers: Stack,
    stack: Stack,
    content_digest: Digest,
    kept: tuple[Digest, ...] = (),
) -> Image:
    """Store the documents, and describe the image."""
    add = writer.add_document
    item_config = None if documents.item_config_bytes is None else add(documents.item_config_bytes)
    manifest, config = add(documents.manifest_bytes), add(documents.config_bytes)
    platform, signatures = documents.platform, documents.signatures
    return Image(platform, manifest, config, item_config, layers, stack, content_digest, kept, signatures)


def reuse_image(writer: Writer, documents: Documents, earlier: Image | None) -> Image | None:
    """An image that is installed already, if all of its files are still there. The writer then keeps them."""
    if earlier is None or not all(map(writer.has_layer, earlier.stack)):
        return None
    kept = tuple(blob for blob in earlier.kept_blobs if writer.has(Kind.BLOB, blob.raw))
    return image_record(writer, documents, earlier.layers, earlier.stack, earlier.content_digest, kept)


def require_base(writer: Writer, layers: Iterable[Layer]) -> None:
    """What an update builds on does not come with it, so only importing the base can mend that."""
    for layer in layers:
        if not writer.has_layer(layer):
            remedy = "import the base again first"
            raise IntegrityError(f"the base's layer {layer.digest} is missing or damaged; {remedy}")


def checked_stack(writer: Writer, base: Stack, layers: Stack) -> Stack:
    """New layers over a base. Layers that make no tree together are refused now, and not at the first read."""
    require_base(writer, base)
    stack = (*base, *layers)
    limits.check(len(stack), limits.LAYERS, "the number of layers, with those of the base,")
    if any(layer.form is Form.RAW for layer in stack):
        if len(stack) > 1:
            raise FormatError("a raw partition image has no files, so it cannot be stacked with another layer")
    elif any(layer.form is Form.TAR for layer in layers) and all(writer.can_read(layer.ref) for layer in stack):
        writer.content.require_tree(stack)
    return stack
