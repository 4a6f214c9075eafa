"""Which items are podman's images, and what it calls their layers."""

from itertools import accumulate

from ocistore.store.records import Item, Stack


def is_shown(item: Item) -> bool:
    """Whether the mount's `podman/` has it."""
    return item.record.type == "service" and item.record.image.has_tree


def layer_ids(stack: Stack) -> list[str]:
    """podman's ids for the layers of a stack. They are like OCI's ChainIDs, but made in a way of their own."""
    from hashlib import sha256

    hexes = (layer.digest.hex for layer in stack)
    return list(accumulate(hexes, lambda below, top: sha256(f"{below}+{top}".encode()).hexdigest()))
