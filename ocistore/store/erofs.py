"""The metadata image of a merged tree. It is made when first needed, and goes with the last item that has the tree."""

from functools import partial

from ocistore.store.content.objects import Objects
from ocistore.store.layout import Kind
from ocistore.store.records import Stack, chain_digest
from ocistore.store.store import Store
from ocistore.tree.node import Node


def erofs_image(store: Store, stack: Stack, fallback: str) -> str:
    """The path of a stack's image, made if it is missing or damaged. The stack must be of tars, and its item in use.

    If the store is read-only, it is made at `fallback`.
    """
    name = chain_digest(stack).raw
    if not store.content.is_intact(Kind.EROFS, name):
        from ocistore.formats.erofs import metadata_image
        from ocistore.store.ingest import Ingest

        image = metadata_image(store.content.tree(stack), partial(_redirect, store.content.objects))
        if store.layout.is_read_only():
            with open(fallback, "wb") as file:
                file.write(image)
            return fallback
        ingest = Ingest(store)
        with ingest.making_room() as dry_run:
            dry_run.add_erofs(name, image)
        with ingest.transaction() as transaction:
            transaction.add_erofs(name, image)
            transaction.commit({})
    return store.layout.erofs_image(name)


def _redirect(objects: Objects, node: Node) -> bytes:
    assert isinstance(node.content, bytes)
    return objects.redirect(node.content)
