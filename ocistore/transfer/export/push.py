"""Sending an item to a registry. The tag is set last: nobody sees an image before its parts, deltas and signatures."""

from collections.abc import Sequence
from functools import partial

from ocistore.crypto.cosign import SigningKey
from ocistore.delta import wire
from ocistore.delta.maker import lineage_of, write_delta
from ocistore.errors import UsageError
from ocistore.formats.chunks import counted
from ocistore.registry.client import Registry, tag_for
from ocistore.spec import oci
from ocistore.spec.components import Lineage
from ocistore.spec.oci import Descriptor
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.export.image import Blob, ExportedImage
from ocistore.transfer.export.signing import sign

_ITEM_CONFIG_HOLDER = "application/vnd.ocistore.item-config.v1"
_EMPTY = Blob.of(oci.EMPTY_BLOB, oci.EMPTY)


def push(
    store: Store, registry: Registry, item: Item, exported: ExportedImage, bases: Sequence[Item], key: SigningKey | None
) -> None:
    """`bases` are the items, in use, that deltas are made from."""
    reference = registry.reference
    if reference.digest not in (None, exported.root.digest):
        raise UsageError(f"the image's digest is {exported.root.digest}, not the one in the reference")
    if bases and any(blob.descriptor.is_encrypted for blob in exported.blobs.values()):
        raise UsageError("its layers are encrypted, and a delta would put their files into the registry in the clear")

    def send(blob: Blob) -> None:
        with store.progress.task(f"pushing {blob.descriptor.digest.short}", blob.descriptor.size) as advance:
            registry.put_blob(blob.descriptor, lambda: counted(blob.chunks(), advance))

    for blob in exported.blobs.values():
        send(blob)
    for image, manifest in zip(exported.images, exported.manifests, strict=True):
        registry.put_manifest(manifest.digest, manifest)
        if image.item_config:
            # A registry would collect a blob that only `aosItemConfig` names. As a tagged manifest's layer it stays.
            send(_EMPTY)
            layer = exported.blobs[image.item_config].descriptor._replace(media_type=oci.ITEM_CONFIG)
            holder = oci.Manifest(_EMPTY.descriptor, (layer,), artifact_type=_ITEM_CONFIG_HOLDER).to_bytes()
            registry.put_manifest(f"{tag_for(manifest.digest)}.aos", Descriptor.of(oci.MANIFEST, holder))
        for base in bases:
            delta = exported.written(partial(write_delta, store, base, item, image), wire.MEDIA_TYPE, 0)
            send(_EMPTY)
            send(delta)
            registry.put_referrer(manifest.digest, _referrer(manifest, delta.descriptor, lineage_of(base, image)))
            store.progress.note(f"the delta from {base.name} has {delta.descriptor.size:,} bytes")
    for index in exported.indexes:
        registry.put_manifest(index.digest, index)
    if key:  # podman looks for a signature of its platform's manifest, and cosign for one of what the tag names.
        for subject in dict.fromkeys(each.digest for each in (*exported.manifests, exported.root)):
            sign(registry, key, subject)
    if reference.tag:
        registry.put_manifest(reference.tag, exported.root)


def _referrer(subject: Descriptor, delta: Descriptor, lineage: Lineage) -> Descriptor:
    annotations = lineage.annotations()
    manifest = oci.Manifest(
        _EMPTY.descriptor, (delta,), None, annotations, oci.MANIFEST, wire.MEDIA_TYPE, subject._replace(platform=None)
    )
    return Descriptor.of(oci.MANIFEST, manifest.to_bytes())._replace(
        annotations=annotations, artifact_type=wire.MEDIA_TYPE
    )
