"""OCI's index, manifest and image config, and Docker's schema 2 twins of them."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

from ocistore.errors import FormatError
from ocistore.spec import components, limits
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.health_check import HealthCheck
from ocistore.spec.platform import Platform

INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"
CONFIG = "application/vnd.oci.image.config.v1+json"
EMPTY = "application/vnd.oci.empty.v1+json"
LAYER = "application/vnd.oci.image.layer.v1.tar"
DOCKER_INDEX = "application/vnd.docker.distribution.manifest.list.v2+json"
DOCKER_MANIFEST = "application/vnd.docker.distribution.manifest.v2+json"
DOCKER_CONFIG = "application/vnd.docker.container.image.v1+json"
DOCKER_LAYER = "application/vnd.docker.image.rootfs.diff.tar.gzip"
ITEM_CONFIG = "application/vnd.aos.service.config.v1+json"

INDEX_TYPES = (INDEX, DOCKER_INDEX)
MANIFEST_TYPES = (MANIFEST, DOCKER_MANIFEST)
_TAR_PREFIXES = (
    LAYER,
    "application/vnd.oci.image.layer.nondistributable.v1.tar",
    "application/vnd.docker.image.rootfs.",
    "application/vnd.aos.image.layer.v1.tar",
)

REF_NAME = "org.opencontainers.image.ref.name"
FULL_NAME = "io.containerd.image.name"
EXPORTED = "io.ocistore.exported"
EMPTY_BLOB = b"{}"

_ABOUT = "os", "architecture", "variant", "os.version", "os.features", "author", "created"
_NO_ANNOTATIONS: Mapping[str, str] = MappingProxyType({})


class Descriptor(NamedTuple):
    """A reference to a blob, by its media type, digest and size."""

    media_type: str
    digest: Digest
    size: int
    platform: Platform | None = None
    annotations: Mapping[str, str] = _NO_ANNOTATIONS
    artifact_type: str = ""
    data: bytes | None = None
    """The blob itself, when the descriptor embeds it. It has not been checked against the digest."""

    @classmethod
    def of(cls, media_type: str, blob: bytes) -> "Descriptor":
        return cls(media_type, Digest.of(blob), len(blob), data=blob)

    @classmethod
    def read(cls, fields: Fields) -> "Descriptor":
        fields.require("digest", "size")
        return cls(
            fields.text("mediaType"),
            fields.digest("digest"),
            fields.integer("size") or 0,
            _platform(fields.section("platform")),
            fields.mapping("annotations"),
            fields.text("artifactType"),
            fields.base64("data") or None,
        )

    def to_json(self) -> dict[str, object]:
        document: dict[str, object] = {"mediaType": self.media_type, "digest": self.digest, "size": self.size}
        if self.platform:
            document["platform"] = self.platform.to_json()
        if self.artifact_type:
            document["artifactType"] = self.artifact_type
        if self.annotations:
            document["annotations"] = dict(self.annotations)
        return document

    @property
    def is_tar(self) -> bool:
        return not self.media_type or self.media_type.startswith(_TAR_PREFIXES)

    @property
    def is_encrypted(self) -> bool:
        return "encrypted" in self.media_type

    @property
    def is_attestation(self) -> bool:
        unknown = self.platform is not None and self.platform.architecture == "unknown"
        return unknown or self.annotations.get("vnd.docker.reference.type") == "attestation-manifest"


class Index(NamedTuple):
    """A list of manifests, most often one for each platform."""

    manifests: tuple[Descriptor, ...]
    media_type: str = INDEX
    is_whole: bool = True
    """False if entries have been passed over, since their digests are of another algorithm than sha256."""

    @classmethod
    def read(cls, fields: Fields) -> "Index":
        entries = fields.sections("manifests")
        readable = tuple(Descriptor.read(entry) for entry in entries if not _has_other_digest(entry))
        return cls(readable, fields.text("mediaType") or INDEX, len(readable) == len(entries))


class Manifest(NamedTuple):
    """The list of one image's config and layers."""

    config: Descriptor
    layers: tuple[Descriptor, ...]
    item_config: Descriptor | None = None
    annotations: Mapping[str, str] = _NO_ANNOTATIONS
    media_type: str = MANIFEST
    artifact_type: str = ""
    subject: Descriptor | None = None

    @classmethod
    def read(cls, fields: Fields) -> "Manifest":
        if "fsLayers" in fields:
            raise FormatError("this is a Docker schema 1 image; convert it with `skopeo copy --format oci`")
        fields.require("config")
        layers = fields.sections("layers")
        limits.check(len(layers), limits.LAYERS, "the number of layers")
        item_config, subject = fields.first("aosItemConfig", "aosService"), fields.section("subject")
        return cls(
            Descriptor.read(fields.section("config")),
            tuple(map(Descriptor.read, layers)),
            Descriptor.read(fields.section(item_config)) if item_config in fields else None,
            fields.mapping("annotations"),
            fields.text("mediaType") or MANIFEST,
            fields.text("artifactType"),
            Descriptor.read(subject) if "subject" in fields and not _has_other_digest(subject) else None,
        )

    @property
    def real_layers(self) -> tuple[Descriptor, ...]:
        """Without the empty blob, which stands in where there is no layer."""
        return tuple(layer for layer in self.layers if layer.media_type != EMPTY)

    @property
    def is_component(self) -> bool:
        return any(layer.media_type in components.MEDIA_TYPES for layer in self.layers)

    def to_bytes(self) -> bytes:
        document: dict[str, object] = {
            "schemaVersion": 2,
            "mediaType": self.media_type,
            "config": self.config.to_json(),
            "layers": [layer.to_json() for layer in self.layers],
        }
        if self.artifact_type:
            document["artifactType"] = self.artifact_type
        if self.subject:
            document["subject"] = self.subject.to_json()
        if self.item_config:
            document["aosItemConfig"] = self.item_config.to_json()
        if self.annotations:
            document["annotations"] = dict(self.annotations)
        return dump_json(document)


class ImageConfig(NamedTuple):
    """An image's platform, the diff_ids of its layers, and the process that it runs."""

    platform: Platform | None
    diff_ids: tuple[Digest, ...]
    entrypoint: tuple[str, ...]
    cmd: tuple[str, ...]
    env: tuple[str, ...]
    working_dir: str
    user: str
    exposed_ports: tuple[str, ...]
    labels: Mapping[str, str]
    stop_signal: str
    volumes: tuple[str, ...]
    about: Mapping[str, str]
    """The fields that only describe it, such as `os` and `author`, as they are written."""
    health_check: HealthCheck | None

    @classmethod
    def parse(cls, data: bytes) -> "ImageConfig":
        fields = Fields.parse(data, "the image config")
        rootfs, config = fields.section("rootfs"), fields.section("config")
        return cls(
            _platform(fields),
            tuple(rootfs.converted("diff_ids", Digest, text) for text in rootfs.texts("diff_ids")),
            config.texts("entrypoint"),
            config.texts("cmd"),
            config.texts("env"),
            config.text("workingDir"),
            config.text("user"),
            config.keys("exposedPorts"),
            config.mapping("labels"),
            config.text("stopSignal"),
            tuple(map(str, volumes)) if isinstance(volumes := config.raw("volumes"), dict) else (),
            {key: text for key in _ABOUT if (text := _as_text(fields.raw(key)))},
            config.lenient(partial(HealthCheck.read, config), "healthcheck"),
        )


def parse_index_or_manifest(data: bytes, what: str) -> Index | Manifest:
    """The content decides which it is, since `mediaType` is optional."""
    fields = Fields.parse(data, what)
    if "manifests" in fields and "layers" in fields:
        raise FormatError(f"{what} is both an index and a manifest")
    if "manifests" in fields or fields.text("mediaType") in INDEX_TYPES:
        return Index.read(fields)
    return Manifest.read(fields)


def parse_manifest(data: bytes) -> Manifest:
    return Manifest.read(Fields.parse(data, "the manifest"))


def index_bytes(manifests: Iterable[Descriptor]) -> bytes:
    return dump_json({"schemaVersion": 2, "mediaType": INDEX, "manifests": [entry.to_json() for entry in manifests]})


def _has_other_digest(descriptor: Fields) -> bool:
    return bool(re.fullmatch(r"(?!sha256:)[a-z0-9+._-]+:[\w=-]+", descriptor.text("digest"), re.ASCII))


def _platform(fields: Fields) -> Platform | None:
    architecture = fields.text("architecture")
    return Platform.of(fields.text("os"), architecture, fields.text("variant")) if architecture else None


def _as_text(value: object) -> str:
    """What is of another type is left out, since no image was ever refused for it."""
    if isinstance(value, list):
        return ",".join(each for each in value if isinstance(each, str))
    return value if isinstance(value, str) else ""
