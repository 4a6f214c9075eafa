"""Making the index, manifests and image configs of an item that came without them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from ocistore.spec import oci
from ocistore.spec.fields import dump_json
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.store.records import Image, Layer, Record, Stack, chain_digest
from ocistore.store.write.writer import Writer


class ImageParts(NamedTuple):
    """What one platform's documents are made from."""

    platform: Platform | None
    layers: list[tuple[Descriptor, Layer]]
    """Lowest first, each as the manifest lists it and as it is stored."""
    base: Stack = ()
    config: Mapping[str, object] = MappingProxyType({})


def record_of(writer: Writer, item_type: str, images: list[ImageParts], item_config: bytes | None = None) -> Record:
    def add(media_type: str, data: bytes) -> Descriptor:
        return Descriptor(media_type, writer.add_document(data), len(data))

    stored, entries = [], []
    about = add(oci.ITEM_CONFIG, item_config) if item_config else None
    for platform, pairs, base, process in images:
        layers = tuple(layer for _, layer in pairs)
        rootfs = {"type": "layers", "diff_ids": [layer.digest for layer in layers]}
        where = platform.to_json() if platform else {}
        config = add(oci.CONFIG, dump_json(where | {"config": dict(process), "rootfs": rootfs}))
        manifest = add(oci.MANIFEST, oci.Manifest(config, tuple(blob for blob, _ in pairs), about).to_bytes())
        entries.append(manifest._replace(platform=platform))
        stack = (*base, *layers)
        stored.append(
            Image(
                platform,
                manifest.digest,
                config.digest,
                about.digest if about else None,
                layers,
                stack,
                chain_digest(stack),
            )
        )
    index = writer.add_document(oci.index_bytes(entries))
    return Record(item_type, index, (index,), tuple(stored))
