"""Making an item an image in containerd, with no registry and no copy: only its manifest and its config go there."""

import os
from contextlib import suppress

from ocistore.containerd.client import Containerd
from ocistore.containerd.messages import CONTENT, IMAGES, SNAPSHOTS, message
from ocistore.containerd.snapshots import AlreadyExistsError
from ocistore.containerd.snapshotter import TARGET
from ocistore.errors import OcistoreError, StateError, UsageError, explained
from ocistore.spec.digest import Digest
from ocistore.spec.oci import Descriptor
from ocistore.store.content.standard import reference_for, standard_image
from ocistore.store.health.damage import known_damage
from ocistore.store.health.verify import require_intact
from ocistore.store.records import Item, chain_digests
from ocistore.store.store import Store

_COMMIT = 2
_KEEPS = "containerd.io/gc.ref"
"""How the labels start by which one thing keeps another from containerd's gc."""


def add(store: Store, item: Item, containerd: Containerd, snapshotter: str) -> tuple[str, Digest]:
    """Returns the image's name and its digest. An image that had the name is replaced. The item must be in use."""
    image = item.record.image
    if not image.has_tree or not image.stack:
        raise UsageError(f"{item.name} has no files, and so cannot be a container's image")
    if item.id in known_damage(store.catalog):
        require_intact(store, item, hashing=False)
    standard, chains = standard_image(store.content, image), chain_digests(image.stack)
    name, manifest = reference_for(item.name, "ocistore.local"), standard.manifest
    with containerd.lease():
        for parent, chain in zip(("", *chains), chains, strict=False):
            _announce(containerd, snapshotter, chain, parent)
        _mount(containerd, snapshotter, chains[-1])
        _write(containerd, standard.config, {f"{_KEEPS}.snapshot.{snapshotter}": chains[-1]})
        _write(containerd, manifest, {f"{_KEEPS}.content.config": standard.config.digest})
        target = {"media_type": manifest.media_type, "digest": manifest.digest, "size": manifest.size}
        request = message("ImageRequest", image={"name": name, "target": target})
        try:
            containerd.call(IMAGES, "Create", request)
        except AlreadyExistsError:
            containerd.call(IMAGES, "Update", request)
    return name, manifest.digest


def _announce(containerd: Containerd, snapshotter: str, chain: Digest, parent: str) -> None:
    """Start to unpack a layer, as a pull would. Our snapshotter answers that it has it, and containerd notes that."""
    key = f"extract-{os.urandom(8).hex()} {chain}"
    request = message("PrepareRequest", snapshotter=snapshotter, key=key, parent=parent, labels={TARGET: chain})
    try:
        containerd.call(SNAPSHOTS, "Prepare", request)
    except AlreadyExistsError:
        return
    except OcistoreError as error:
        remedy = f"`ocistore containerd serve` must be running, as [proxy_plugins.{snapshotter}] in its config.toml"
        raise explained(error, OcistoreError(remedy)) from None
    raise StateError(f"the snapshotter {snapshotter} lacks the item's layers; it must be ours, and serve this store")


def _mount(containerd: Containerd, snapshotter: str, chain: Digest) -> None:
    """Have its tree mounted now: its first container then starts at once, and a kernel that cannot do it shows here."""
    view = {"snapshotter": snapshotter, "key": f"ocistore-{os.urandom(8).hex()}"}
    containerd.call(SNAPSHOTS, "View", message("PrepareRequest", parent=chain, **view))
    containerd.call(SNAPSHOTS, "Remove", message("KeyRequest", **view))


def _write(containerd: Containerd, document: Descriptor, labels: dict[str, str]) -> None:
    fields = {"total": document.size, "expected": document.digest, "data": document.data}
    with suppress(AlreadyExistsError):
        reference = f"ocistore-{os.urandom(8).hex()}"
        containerd.call(CONTENT, "Write", message("WriteRequest", action=_COMMIT, ref=reference, **fields))
    info, mask = {"digest": document.digest, "labels": labels}, {"paths": [f"labels.{key}" for key in labels]}
    containerd.call(CONTENT, "Update", message("BlobUpdate", info=info, mask=mask))
