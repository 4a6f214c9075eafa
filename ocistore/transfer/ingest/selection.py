"""Walking an image's indexes down to the manifests to install. Only documents are read here."""

from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

from ocistore.errors import FormatError, IntegrityError, NotFoundError, quoted
from ocistore.spec import limits, oci
from ocistore.spec.digest import Digest
from ocistore.spec.item_config import ItemConfig
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.spec.signatures import CARRIED, Signature
from ocistore.transfer.sources.source import Source

if TYPE_CHECKING:
    from ocistore.crypto.ocicrypt import LayerKey

_CONFIG_TYPES = (oci.CONFIG, oci.DOCKER_CONFIG, oci.EMPTY, "")
_EMPTY_DIGEST = Digest.of(oci.EMPTY_BLOB)


class WrongPlatformError(NotFoundError):
    """The error of an image that has no manifest for the platform which is asked for."""


class Documents(NamedTuple):
    """The documents of one platform's image, as they came and as values."""

    platform: Platform | None
    manifest: oci.Manifest
    config: oci.ImageConfig
    manifest_bytes: bytes
    config_bytes: bytes
    item_config_bytes: bytes | None
    carried: str = ""
    """The signatures that came in its index's entry, or in its delta."""
    signatures: tuple[Signature, ...] = ()
    layer_keys: "Mapping[Digest, LayerKey]" = MappingProxyType({})
    """The gate fills in both."""

    @property
    def is_verified(self) -> bool:
        """Whether a signature vouches for it. Then only what its documents prove may go into the item."""
        return any(each.key for each in self.signatures)

    @property
    def digest(self) -> Digest:
        return Digest.of(self.manifest_bytes)

    def diff_ids(self) -> tuple[Digest, ...]:
        """One for each real layer; none at all for firmware whose config lists none."""
        diff_ids, layers = self.config.diff_ids, self.manifest.layers
        real = self.manifest.real_layers
        if len(diff_ids) == len(layers):  # A config may or may not list one for the empty blob.
            return tuple(diff_id for diff_id, layer in zip(diff_ids, layers, strict=True) if layer in real)
        if len(diff_ids) != len(real) and (diff_ids or any(layer.is_tar for layer in real)):
            raise IntegrityError(
                f"the manifest lists {len(real)} layers, but the image config {len(diff_ids)} diff_ids"
            )
        return diff_ids


class Selection(NamedTuple):
    """The images that are to be installed, and the indexes that lead to them."""

    indexes: tuple[bytes, ...]
    images: tuple[Documents, ...]
    """The one that suits the platform best comes first."""

    @property
    def item_type(self) -> str:
        return "component" if self.images[0].manifest.is_component else "service"


def select(source: Source, platform: Platform, *, all_platforms: bool, also: Collection[Digest] = ()) -> Selection:
    """Choose the manifests to install for a platform.

    `also` names further manifests, which are taken if the source has them.
    """
    walk = _Walk(source)
    entries = list(walk.manifests(source.root, 0))
    # An index need not state platforms. The image config always counts when it does not.
    entries = [entry if entry.platform else entry._replace(platform=walk.image(entry).platform) for entry in entries]
    suitable = platform.ranked(entries)
    if all_platforms:
        present = [entry for entry in (*suitable, *entries) if source.has(entry)] or entries
        chosen = list({entry.platform: entry for entry in reversed(present)}.values())
        chosen.sort(key=present.index)
    else:
        chosen = ([entry for entry in suitable if source.has(entry)] or suitable)[:1]
    if not chosen:
        offered = ", ".join(dict.fromkeys(str(entry.platform) for entry in entries[:20]))
        remedy = f"it has {offered}. Choose one with --platform" if entries else "it has none at all"
        remedy += "; those that have no sha256 digest are passed over" if walk.has_passed_over else ""
        raise WrongPlatformError(f"the image has no manifest for {platform}; {remedy}")
    further = {entry.digest: entry for entry in entries if entry.digest in also and source.has(entry)}
    return walk.selection(list(({entry.digest: entry for entry in chosen} | further).values()) if further else chosen)


def select_manifest(source: Source, digest: Digest) -> Selection:
    walk = _Walk(source)
    for entry in list(walk.manifests(source.root, 0)):
        if entry.digest == digest:
            return walk.selection([entry])
    raise NotFoundError(f"the image has no manifest {digest}")


def index_of(image: Documents) -> bytes:
    """The index that is made up for an image that came without one."""
    entry = Descriptor.of(image.manifest.media_type, image.manifest_bytes)
    return oci.index_bytes([entry._replace(platform=image.platform)])


def _is_artifact(manifest: oci.Manifest) -> bool:
    config = manifest.config
    if manifest.is_component:
        return False
    if config.media_type == oci.EMPTY or config.digest == _EMPTY_DIGEST:  # An image with layers lists their diff_ids.
        return bool(manifest.real_layers) or config.media_type not in _CONFIG_TYPES
    is_old_docker = manifest.media_type == oci.DOCKER_MANIFEST and config.media_type == "application/octet-stream"
    return config.media_type not in _CONFIG_TYPES and not is_old_docker


class _Walk:
    """One walk through an image's documents, which counts them against the limits."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._documents: dict[tuple[str, int], bytes] = {}
        self._visited = self._read_bytes = 0
        self.indexes: list[bytes] = []
        self.has_passed_over = False

    def manifests(self, entry: Descriptor, depth: int) -> Iterator[Descriptor]:
        self._visited += 1
        limits.check(self._visited, limits.MANIFESTS, "the number of manifests and indexes in the image")
        if entry.media_type in oci.MANIFEST_TYPES:
            yield entry
            return
        if depth and entry.media_type not in (*oci.INDEX_TYPES, ""):
            return  # The specification has readers pass over what they do not know.
        data = self._read(entry, "index" if entry.media_type in oci.INDEX_TYPES else "manifest")
        document = oci.parse_index_or_manifest(data, "the index" if entry.media_type else "the manifest")
        if isinstance(document, oci.Manifest):
            yield entry
            return
        limits.check(depth + 1, limits.INDEX_DEPTH, "the nesting of indexes")
        self.has_passed_over |= not document.is_whole
        if data not in self.indexes:
            self.indexes.append(data)
        for child in document.manifests:
            if not child.is_attestation:
                yield from self.manifests(child._replace(platform=child.platform or entry.platform), depth + 1)

    def selection(self, entries: list[Descriptor]) -> Selection:
        images = tuple(map(self.image, entries))
        return Selection(tuple(self.indexes) or (self._source.index or index_of(images[0]),), images)

    def image(self, entry: Descriptor) -> Documents:
        manifest_bytes = self._read(entry, "manifest")
        manifest = oci.parse_manifest(manifest_bytes)
        if _is_artifact(manifest):
            kind = manifest.artifact_type or manifest.config.media_type
            raise FormatError(f"this is an artifact of type {quoted(kind)}, not an image")
        config_bytes = self._read(manifest.config, "image config")
        config = oci.ImageConfig.parse(config_bytes)
        item_config = manifest.item_config and self._read(manifest.item_config, "item config")
        if item_config is not None:
            ItemConfig.parse(item_config).check_limits()  # Refuse it now, and not when the service is due to start.
        platform, carried = entry.platform or config.platform, entry.annotations.get(CARRIED, "")
        return Documents(platform, manifest, config, manifest_bytes, config_bytes, item_config, carried)

    def _read(self, entry: Descriptor, what: str) -> bytes:
        key = entry.digest, entry.size
        if key not in self._documents:
            self._documents[key] = self._source.document(entry, what)
            self._read_bytes += entry.size
            limits.check(self._read_bytes, limits.DOCUMENTS_SIZE, "the size of all the image's documents")
        return self._documents[key]
