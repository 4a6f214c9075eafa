"""Cutting an item into the packages of protocols 4 to 6, and making the deltas that can stand in for them."""

from collections.abc import Container, Iterable
from typing import BinaryIO, NamedTuple

from ocistore.delta import wire
from ocistore.delta.base import payload_of
from ocistore.delta.maker import counterpart, write_delta, write_tars
from ocistore.errors import UsageError
from ocistore.spec import components, oci
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.fields import dump_json, edited
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.store.records import Form, Image, Item
from ocistore.store.store import Store
from ocistore.transfer.export.image import Blob, ExportedImage, tar_of

_SHAPES = {"service": "tar layers", "layer": "one tar layer", "component": "one SquashFS or raw image"}


class PlainPackage(NamedTuple):
    """A package before it is sealed."""

    type: str
    name: ItemName
    chunks: Iterable[bytes]
    fields: dict[str, object]
    """What its entry in a desired status has for its type."""
    diff_id: Digest | None = None
    """Of the tar layer in it, if it has one."""
    documents: tuple[bytes, ...] = ()
    """What a delta of that layer carries: a manifest, and the documents that this names."""


def require_publishable(item: Item, image: Image) -> None:
    kind, is_tars = item.record.type, all(layer.form is Form.TAR for layer in image.stack)
    if not image.layers or is_tars == (kind == "component") or (kind != "service" and len(image.layers) > 1):
        raise UsageError(f"{item.name} cannot be published: as a {kind} it must be {_SHAPES[kind]}")


def packages_of(item: Item, exported: ExportedImage, published_layers: Container[object]) -> list[PlainPackage]:
    """`published_layers` are the digests of the shared layers that have a package already."""
    (image,) = exported.images
    manifest = oci.parse_manifest(exported.manifests[0].data or b"")
    blob = exported.blobs[manifest.real_layers[0].digest]
    if item.record.type == "layer":
        return [_layer(item.name, blob, image.layers[0].digest)]
    if item.record.type == "component":
        form = "incremental" if blob.descriptor.media_type == components.INCREMENT else "full"
        return [
            PlainPackage("component", item.name, blob.chunks(), {"type": item.name.name, "annotations": {"type": form}})
        ]

    # A service's top layer is its own. Those below become shared layers, which the next version need not send again.
    config = b"".join(exported.blobs[manifest.config.digest].chunks())
    blobs = dict(zip(oci.ImageConfig.parse(config).diff_ids, manifest.layers, strict=False))
    diff_ids = [layer.digest for layer in reversed(image.stack)]
    shared = [
        _layer(ItemName(f"layer-{diff_id.short}", "1"), exported.blobs[blobs[diff_id].digest], diff_id)
        for diff_id in dict.fromkeys(diff_ids[1:])
        if blobs[diff_id].digest not in published_layers
    ]
    config = edited(config, {"rootfs": {"type": "layers", "diff_ids": diff_ids}})
    manifest = manifest._replace(
        config=Descriptor.of(oci.CONFIG, config), layers=tuple(map(blobs.__getitem__, diff_ids))
    )
    return [*shared, _service(item.name, manifest, exported, diff_ids[0])]


def write_package_delta(
    store: Store, old: Item, new: Item, image: Image, package: PlainPackage, digest: Digest, file: BinaryIO
) -> None:
    """Write what stands in for one of the new item's packages, whose plaintext has this digest."""
    if package.diff_id is None:
        write_delta(store, old, new, image, file, digest)
        return
    base, manifest = counterpart(old, image), Descriptor.of(oci.MANIFEST, package.documents[0])
    header = wire.Header(
        name=package.name,
        type=package.type,
        lineage=Lineage(base.content_digest, str(old.name)),
        payload=wire.Payload.TARS,
        base_payload=payload_of(base),
        first_layer_on_top=True,
        root=manifest.digest,
        manifest=manifest.digest,
        documents=(oci.index_bytes([manifest]), *package.documents),
        package=digest,
    )
    write_tars(store, header, base, [package.diff_id], file)


def _service(name: ItemName, manifest: oci.Manifest, exported: ExportedImage, diff_id: Digest) -> PlainPackage:
    data, documents = manifest.to_bytes(), [manifest.config.data or b""]
    if manifest.item_config:
        data = edited(data, {"aosService": manifest.item_config.to_json()})  # The key that these protocols' units read.
        documents.append(b"".join(exported.blobs[manifest.item_config.digest].chunks()))
    blobs = Blob.of(documents[0]), exported.blobs[manifest.layers[0].digest], *map(Blob.of, documents[1:])
    files = {"manifest.json": Blob.of(data)} | {f"blobs/sha256/{blob.descriptor.digest.hex}": blob for blob in blobs}
    return PlainPackage("service", name, tar_of(files), {"providerId": "ocistore"}, diff_id, (data, *documents))


def _layer(name: ItemName, blob: Blob, diff_id: Digest) -> PlainPackage:
    digest = blob.descriptor.digest
    files = {"layer.json": Blob.of(dump_json(blob.descriptor.to_json())), digest.hex: blob}
    config = dump_json({"rootfs": {"type": "layers", "diff_ids": [diff_id]}})
    manifest = oci.Manifest(Descriptor.of(oci.CONFIG, config), (blob.descriptor,)).to_bytes()
    return PlainPackage("layer", name, tar_of(files), {"digest": digest}, diff_id, (manifest, config))
