"""The metadata image of a merged tree. It is made when first needed, and goes with the last item that has the tree."""

from ocistore.formats.squashfs.image import SquashFile
from ocistore.store.content.image_paths import ImagePaths
from ocistore.store.content.plain import SHARD_NAMES, object_path
from ocistore.store.data_layers import images_of
from ocistore.store.layout import Kind
from ocistore.store.records import Stack, metadata_name
from ocistore.store.store import Store
from ocistore.tree.node import Node, Tree


def erofs_image(store: Store, item_id: int, stack: Stack, tree: Tree, fallback: str, *, masking: bool) -> str:
    """The path of a stack's image, made if it is missing or damaged. Its item must be in use.

    With `masking` it hides the layers under it. It is made at `fallback` if the store is read-only, or would not keep
    it, since the stack is only the lower part of the item's.
    """
    name = metadata_name(stack, masking=masking)
    if not store.content.is_intact(Kind.EROFS, name):
        from ocistore.store.ingest import Ingest

        image, item = _build(stack, tree, masking), store.catalog.by_id(item_id)
        if store.layout.is_read_only() or not item or (Kind.EROFS, name) not in item.record.all_refs():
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


def _build(stack: Stack, tree: Tree, masking: bool) -> bytearray:
    from ocistore.formats.erofs import metadata_image

    has_objects = any(node.content and isinstance(node.content, bytes) for node in tree.nodes)
    paths = ImagePaths(images_of(stack, tree), above=[name.encode() for name in SHARD_NAMES if has_objects])

    def redirect(node: Node) -> bytes:
        if isinstance(node.content, SquashFile):
            return paths.path(node.content)
        assert isinstance(node.content, bytes)
        return object_path(node.content).encode()

    return metadata_image(tree, redirect, paths.root_names if masking else ())
