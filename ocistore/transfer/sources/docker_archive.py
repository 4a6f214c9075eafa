"""What `docker save` writes. It has no image manifest, so one is made up from its `manifest.json`."""

import re
from collections.abc import Iterable

from ocistore.errors import FormatError, NotFoundError, quoted
from ocistore.formats.chunks import ChunkReader, sha256_of
from ocistore.formats.compression import MAGIC_SIZE, codec_of
from ocistore.spec import limits, oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, load_json
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import Origin
from ocistore.transfer.sources.files import Files, chunks_of, document_in
from ocistore.transfer.sources.oci_layout import listing
from ocistore.transfer.sources.source import Source


class DockerArchive(Source):
    """One image of a Docker archive."""

    origin = Origin("docker-archive")

    def __init__(self, files: Files, stem: str, reference: str, entry: Fields | None = None) -> None:
        """It is the image that `reference` names, or else `entry`, or else the first."""
        self._files, self._stem, self._reference = files, stem, reference
        self._paths: dict[Digest, str] = {}
        self._entries = [entry] if entry else self._choose()
        entry = self._entries[0]
        entry.require("Config")
        config = document_in(files, entry.text("Config"))
        paths, diff_ids = entry.texts("Layers"), oci.ImageConfig.parse(config).diff_ids
        limits.check(len(paths), limits.LAYERS, "the number of layers")
        if len(paths) != len(diff_ids):
            raise FormatError(f"manifest.json lists {len(paths)} layers, but the image config {len(diff_ids)} diff_ids")
        config_digest = _digest_in(entry.text("Config")) or Digest.of(config)
        manifest = oci.Manifest(
            Descriptor(oci.CONFIG, config_digest, len(config)), tuple(map(self._layer, paths, diff_ids))
        )
        self._paths[config_digest] = entry.text("Config")
        self.root = Descriptor.of(oci.MANIFEST, manifest.to_bytes())

    def name(self) -> ItemName | None:
        if self._reference and not self._reference.startswith("@"):
            return ItemName.from_reference(self._reference)
        return next(iter(self._names(self._entries[0])), None)

    def further_images(self) -> list[tuple[ItemName, Source]]:
        if self._reference and not self._reference.startswith("@"):
            return []
        images = [self, *(DockerArchive(self._files, self._stem, "", entry) for entry in self._entries[1:])]
        pairs = zip(self._entries, images, strict=True)
        found: list[tuple[ItemName, Source]] = [(name, image) for entry, image in pairs for name in self._names(entry)]
        limits.check(len(found), limits.UPDATE_ITEMS, "the number of names in the archive")
        return found[1:]

    def _names(self, entry: Fields) -> list[ItemName]:
        """One with no tag is named for the file; among several, with the start of its config's digest."""
        if tags := entry.texts("RepoTags"):
            return list(dict.fromkeys(map(ItemName.from_reference, tags)))
        if len(self._entries) > 1:
            digest = Digest.of(document_in(self._files, entry.text("Config")))
            return [ItemName.of(self._stem or "image", f"sha256-{digest.short}")]
        return [ItemName.of(self._stem, "latest")] if self._stem else []

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        return chunks_of(self._files, self._paths[descriptor.digest])

    def _choose(self) -> list[Fields]:
        label, reference = self._files.label, self._reference
        listed = load_json(document_in(self._files, "manifest.json"), "manifest.json")
        if not isinstance(listed, list) or not listed:
            raise FormatError(f"the manifest.json of {label} is not the list of images that `docker save` writes")
        entries = [Fields(entry, "manifest.json", f"[{n}].") for n, entry in enumerate(listed)]
        titles = [tag for n, entry in enumerate(entries) for tag in entry.texts("RepoTags") or [f"@{n}"]]
        if not reference:
            limits.check(len(entries), limits.UPDATE_ITEMS, "the number of images in the archive")
            return entries
        for n, entry in enumerate(entries):
            names = map(ItemName.from_reference, entry.texts("RepoTags"))
            if reference == f"@{n}" or (reference[0] != "@" and ItemName.from_reference(reference) in names):
                return [entry]
        raise NotFoundError(f"{label} has no image {quoted(reference)}; it has {listing(titles)}")

    def _layer(self, path: str, diff_id: Digest) -> Descriptor:
        size = self._files.size(path)
        if size is None:
            raise NotFoundError(f"the layer {quoted(path)} is missing from {self._files.label}")
        codec = codec_of(ChunkReader(chunks_of(self._files, path)).read(MAGIC_SIZE))
        if codec is None:
            descriptor = Descriptor(oci.LAYER, diff_id, size)
        else:
            stated = _digest_in(path) if path.startswith("blobs/") else None
            digest = stated or Digest.from_raw(sha256_of(chunks_of(self._files, path)))
            descriptor = Descriptor(f"{oci.LAYER}+{codec}", digest, size)
        self._paths[descriptor.digest] = path
        return descriptor


def _digest_in(path: str) -> Digest | None:
    """The digest that a file's name states."""
    match = re.fullmatch(r"(?:blobs/sha256/|sha256:)?([0-9a-f]{64})(?:\.json)?", path)
    return Digest(f"sha256:{match[1]}") if match else None
