"""An installed image as containerd and podman need it: with documents that list its layers as they are stacked."""

import json
import re
from typing import NamedTuple

from ocistore.spec import go_types, oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json, edited, load_json
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.spec.reference import tag_like
from ocistore.store.content.reader import ContentStore
from ocistore.store.records import Image


class StandardImage(NamedTuple):
    """A manifest and a config, each with its bytes, and the descriptors of the layers, lowest first."""

    manifest: Descriptor
    config: Descriptor
    layers: tuple[Descriptor, ...]


def standard_image(content: ContentStore, image: Image) -> StandardImage:
    """A plain OCI or Docker image keeps its documents, and so its digests. For any other, new ones are made."""
    manifest_bytes, config_bytes = map(content.document, (image.manifest, image.config))
    manifest, config = oci.parse_manifest(manifest_bytes), oci.ImageConfig.parse(config_bytes)
    diff_ids = tuple(layer.digest for layer in image.stack)
    if not _is_as_go_reads_it(config_bytes, go_types.CONFIG):
        config_bytes = dump_json(go_types.fitted(load_json(config_bytes, "it"), go_types.CONFIG))
    if config.diff_ids != diff_ids or not (config.about.get("os") and config.platform):
        platform = image.platform or Platform.host()
        changes: dict[str, object] = {"rootfs": {"type": "layers", "diff_ids": diff_ids}, "history": None}
        config_bytes = edited(config_bytes, changes | platform._replace(os=platform.os or "linux").to_json())
    if Digest.of(config_bytes) == image.config and _is_plain(manifest, manifest_bytes):
        own = manifest.config._replace(data=config_bytes)
        return StandardImage(Descriptor.of(manifest.media_type, manifest_bytes), own, manifest.layers)
    own = Descriptor.of(oci.CONFIG, config_bytes)
    layers = tuple(Descriptor(oci.LAYER, layer.digest, layer.size) for layer in image.stack)
    return StandardImage(Descriptor.of(oci.MANIFEST, oci.Manifest(own, layers).to_bytes()), own, layers)


def reference_for(name: ItemName, host: str) -> str:
    """`HOST/NAME:VERSION`. The name is put in lower case, and what a reference cannot have is replaced."""
    parts = [re.sub(r"[^a-z0-9]+", _separator, part.lower()).strip("._-") for part in name.name.split("/")]
    repository = f"{host}/{'/'.join(filter(None, parts)) or 'image'}"[:255].rstrip("._-/")
    return f"{repository}:{tag_like(name.version)}"


def _separator(match: re.Match[str]) -> str:
    return match[0] if re.fullmatch(r"[._]|__|-+", match[0]) else "-"


def _is_plain(manifest: oci.Manifest, data: bytes) -> bool:
    known = oci.LAYER, f"{oci.LAYER}+gzip", f"{oci.LAYER}+zstd", oci.DOCKER_LAYER
    return (
        _is_as_go_reads_it(data, go_types.MANIFEST)
        and Fields.parse(data, "it").raw("schemaVersion") == 2
        and manifest.media_type in oci.MANIFEST_TYPES
        and manifest.config.media_type in (oci.CONFIG, oci.DOCKER_CONFIG)
        and all(layer.media_type in known for layer in manifest.layers)
    )


def _is_as_go_reads_it(data: bytes, shape: go_types.Shape) -> bool:
    return json.detect_encoding(data) == "utf-8" and go_types.fitted(stated := load_json(data, "it"), shape) == stated
