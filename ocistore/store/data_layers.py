"""What the kernel needs under a tree's metadata image to find its files: packs, `objects/`, and SquashFS images."""

import os
from typing import NamedTuple

from ocistore.formats.squashfs.image import SquashFile, SquashFS
from ocistore.linux.namespaces import Namespaces
from ocistore.store.content.reader import ContentStore
from ocistore.store.packs.pack import Pack
from ocistore.store.records import NEWEST_PACK, ONLY_PACKS, Stack
from ocistore.tree.node import Tree


class ObjectLayers(NamedTuple):
    """Where a tree's objects are. That holds only for as long as no sweep runs."""

    packs: list[Pack]
    """The newest first."""
    has_plain: bool
    is_plain_on_top: bool
    """Whether `objects/` must lie above the packs, since one of them has a dead copy of a plain object."""


def object_layers(content: ContentStore, tree: Tree) -> ObjectLayers:
    content.objects.packs.refresh()
    objects = {node.content for node in tree.nodes if node.content and isinstance(node.content, bytes)}
    places = list(map(content.objects.packs.newest_place, objects))
    packs = {place.pack.path: place.pack for place in places if place and not place.pack.dead[place.row]}
    has_dead_copy = any(place.pack.dead[place.row] for place in places if place)
    return ObjectLayers(
        [packs[path] for path in sorted(packs, reverse=True)], has_dead_copy or None in places, has_dead_copy
    )


def new_mount_source(content: ContentStore, tree: Tree) -> str:
    """A name for one mount of the tree. It tells a sweep which copies of the objects that mount may read."""
    layers = object_layers(content, tree)
    newest_pack = layers.packs[0].number if layers.packs else 0
    is_packed = not layers.has_plain or content.objects.plain.is_empty()
    reads = f"{NEWEST_PACK}{newest_pack}{ONLY_PACKS if is_packed else '-'}"
    return f"ocistore-{os.urandom(8).hex()}{reads}{Namespaces.own()}"


def images_of(stack: Stack, tree: Tree) -> list[SquashFS]:
    """The SquashFS images that a tree has files in, the topmost first."""
    images = {node.content.blob: node.content.image for node in tree.nodes if isinstance(node.content, SquashFile)}
    return [images[blob] for blob in dict.fromkeys(layer.digest.raw for layer in reversed(stack)) if blob in images]
