"""Items as the images and layers of an additional image store, in the format of podman's overlay driver.

Each layer's `diff` is the merged tree up to that layer, and it has no `lower`. So a container gets exactly an item's
`rootfs`, and so does an image that podman has pulled on top of any of its layers.
"""

import base64
import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from ocistore.errors import OcistoreError, UsageError
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.reference import Reference, tag_like
from ocistore.store.content.podman_ids import is_shown, layer_ids
from ocistore.store.content.reader import ContentStore
from ocistore.store.content.standard import StandardImage, reference_for, standard_image
from ocistore.store.records import Item, Stack

_LABEL = r"[a-zA-Z0-9]([a-zA-Z0-9-]*[a-zA-Z0-9])?"
_HOST = rf"{_LABEL}(\.{_LABEL})*(:[0-9]+)?"
"""One name that podman cannot parse would make it refuse the whole list."""


class PodmanLayer(NamedTuple):
    """One of podman's layers: the lower part of an item's stack, or all of it."""

    id: str
    parent: str
    item: Item
    stack: Stack
    blob: Descriptor

    @property
    def link(self) -> bytes:
        """Its short name under `overlay/l`, which keeps mount options short."""
        return base64.b32encode(bytes.fromhex(self.id))[:26]

    def to_json(self) -> dict[str, object]:
        return {
            "id": self.id,
            "parent": self.parent,
            "created": _time(self.item.installed_at),
            "diff-digest": self.stack[-1].digest,
            "diff-size": self.stack[-1].size,
            "compressed-diff-digest": self.blob.digest,  # Without these two, podman 4 downloads it again.
            "compressed-size": self.blob.size,
        }


class PodmanImage(NamedTuple):
    """One of podman's images. Items with the same config are one image, with several names."""

    names: list[str]
    created: str
    layer: str
    documents: dict[str, Descriptor]
    """What podman calls its big data, by their keys."""

    def files(self) -> dict[bytes, bytes]:
        return {_file_name(key): document.data or b"" for key, document in self.documents.items()}

    def to_json(self, image_id: str) -> dict[str, object]:
        return {
            "id": image_id,
            "digest": self.documents["manifest"].digest,
            "names": self.names,
            "layer": self.layer,
            "created": self.created,
            "metadata": "{}",
            "big-data-names": list(self.documents),
            "big-data-sizes": {key: each.size for key, each in self.documents.items()},
            "big-data-digests": {key: each.digest for key, each in self.documents.items()},
        }


class PodmanStore:
    """The images and layers of some items. One that is removed has no name. Making it reads documents."""

    def __init__(self, content: ContentStore, items: list[Item]) -> None:
        self.images: dict[str, PodmanImage] = {}
        self.layers: dict[str, PodmanLayer] = {}
        self._names: set[str] = set()
        # Where two names become the same, the one that has not been changed keeps it.
        for item in sorted(
            filter(is_shown, items),
            key=lambda item: (item.removed, not _name(item.name).endswith(str(item.name)), item.id),
        ):
            with suppress(OcistoreError):  # One that is damaged must not hide the others.
                self._add(item, standard_image(content, item.record.image))

    def image_files(self) -> dict[bytes, bytes]:
        return _listing("images", [image.to_json(image_id) for image_id, image in self.images.items()])

    def layer_files(self) -> dict[bytes, bytes]:
        return _listing("layers", [layer.to_json() for layer in self.layers.values()])

    def _add(self, item: Item, image: StandardImage) -> None:
        top, stack = "", item.record.image.stack
        for layer in _layers(item, image):
            # Reading a layer is a use of its item, so that should be the one whose image it is.
            known, top = self.layers.get(layer.id), layer.id
            if known is None or (layer.stack == stack and known.stack != known.item.record.image.stack):
                self.layers[layer.id] = layer
        created = _created(image) or _time(item.installed_at)
        documents = {"manifest": image.manifest, image.config.digest: image.config}
        listed = self.images.setdefault(image.config.digest.hex, PodmanImage([], created, top, documents))
        listed.documents[f"manifest-{image.manifest.digest}"] = image.manifest
        if not item.removed and (name := _name(item.name)) not in self._names:
            self._names.add(name)
            listed.names.append(name)


def _layers(item: Item, image: StandardImage) -> Iterator[PodmanLayer]:
    stack = item.record.image.stack
    ids = ["", *layer_ids(stack)]
    for depth, blob in enumerate(image.layers[: len(stack)], 1):
        yield PodmanLayer(ids[depth], ids[depth - 1], item, stack[:depth], blob)


def _name(name: ItemName) -> str:
    """One that starts with a registry keeps it."""
    host, slash, _ = name.name.partition("/")
    if (
        slash
        and re.fullmatch(_HOST, host)
        and (re.search(r"[.:]", host) or host == "localhost")
        and len(name.name) < 240
    ):
        with suppress(UsageError):
            return str(Reference.parse(f"{name.name}:{tag_like(name.version)}"))
    return reference_for(name, "localhost")


def _listing(what: str, entries: list[dict[str, object]]) -> dict[bytes, bytes]:
    """A podman that keeps running reads a list again when what is in its lock file changes."""
    data = dump_json(entries)
    return {f"{what}.json".encode(): data, f"{what}.lock".encode(): hashlib.sha256(data).hexdigest().encode()}


def _file_name(key: str) -> bytes:
    return key.encode() if re.fullmatch(r"[a-z0-9.]+", key) else b"=" + base64.b64encode(key.encode())


def _created(image: StandardImage) -> str:
    with suppress(ValueError, OverflowError, OcistoreError):
        return _time(datetime.fromisoformat(Fields.parse(image.config.data or b"", "it").text("created")).timestamp())
    return ""


def _time(seconds: float) -> str:
    return datetime.fromtimestamp(int(seconds), UTC).isoformat()
