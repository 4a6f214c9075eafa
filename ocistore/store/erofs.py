"""The metadata image of a merged tree. It is made when first needed, and goes with the last item that has the tree."""

from ocistore.store.layout import Kind
from ocistore.store.records import Stack, chain_digest
from ocistore.store.store import Store
from ocistore.tree.node import Node


def erofs_image(store: Store, stack: Stack) -> str:
    """Its path. The stack must be of tars, and its item in use. A damaged image is made again."""
    name = chain_digest(stack).raw
    if not store.content.is_intact(Kind.EROFS, name):
        from ocistore.formats.erofs import metadata_image
        from ocistore.store import ingest

        image = metadata_image(store.content.tree(stack), _place_among_objects)
        ingest.write(store, lambda writer: writer.add_erofs(name, image), lambda _: None, verify_stored=False)
    return store.layout.path(Kind.EROFS, name)


def _place_among_objects(node: Node) -> bytes:
    assert isinstance(node.content, bytes)
    name = node.content.hex()
    return f"/{name[:2]}/{name[2:]}".encode()
