"""OCI layouts, and the directories that skopeo's `dir:` writes."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NoReturn

from ocistore.errors import NotFoundError, UsageError, quoted
from ocistore.spec import oci
from ocistore.spec.fields import Fields
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.transfer.sources.files import Files, chunks_of, document_in
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import Reader


class BlobFiles(Source):
    """A source whose blobs are files named by their digests."""

    def __init__(self, files: Files, stem: str) -> None:
        self._files, self._stem = files, stem

    def name(self) -> ItemName | None:
        return ItemName.of(self._stem, "latest") if self._stem else None

    def has(self, descriptor: Descriptor) -> bool:
        return descriptor.data is not None or self.file_of(descriptor) is not None

    def in_place(self, descriptor: Descriptor) -> Callable[[], Reader] | None:
        name = self.file_of(descriptor)
        return partial(self._files.open, name) if name else None

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        name = self.file_of(descriptor)
        if name is None:
            raise NotFoundError(f"the blob {descriptor.digest} is missing from {self._files.label}")
        return chunks_of(self._files, name)

    def file_of(self, descriptor: Descriptor) -> str | None:
        digest = descriptor.digest.hex
        names = (f"blobs/sha256/{digest}", digest, f"{digest}.manifest.json")
        return next((name for name in names if self._files.size(name) is not None), None)


class ManifestDirectory(BlobFiles):
    """An image whose manifest is the file `manifest.json`, as skopeo and Aos packages have it."""

    def __init__(self, files: Files, stem: str) -> None:
        super().__init__(files, stem)
        self.root = Descriptor.of("", document_in(files, "manifest.json"))


class OciLayout(BlobFiles):
    """One image of an OCI layout."""

    def __init__(self, files: Files, stem: str, tag: str) -> None:
        super().__init__(files, stem)
        data = document_in(files, "index.json")
        listed, _, is_whole = oci.Index.read(Fields.parse(data, "index.json"))
        self._chosen = chosen = _choose(listed, tag, files.label)
        whole = is_whole and all(entry in chosen or entry.is_attestation for entry in listed)
        if len({entry.digest for entry in chosen}) == 1:
            self.root, self.index = chosen[0], data if whole else None
        else:  # The layout's own index lists the platforms of one image, as AosEdge writes it.
            self.root = Descriptor.of(oci.INDEX, data if whole else oci.index_bytes(chosen))

    def name(self) -> ItemName | None:
        return self._name_in(self._chosen[0])

    def further_images(self) -> list[tuple[ItemName, Source]]:
        names = dict.fromkeys(self._name_in(entry) for entry in self._chosen if _tags(entry))
        return [(name, self) for name in names if name and name != self.name()]

    def _name_in(self, entry: Descriptor) -> ItemName | None:
        tag = entry.annotations.get(oci.REF_NAME, "")
        if oci.FULL_NAME in entry.annotations or ":" in tag or "/" in tag:
            return ItemName.from_reference(entry.annotations.get(oci.FULL_NAME, tag))
        return ItemName.of(self._stem, tag or "latest") if self._stem else None


def _choose(listed: tuple[Descriptor, ...], tag: str, label: str) -> list[Descriptor]:
    images = [entry for entry in listed if not entry.is_attestation]
    if not images:
        raise NotFoundError(f"{label} holds no image")
    chosen = [entry for entry in images if tag in ("", entry.digest, *_tags(entry))]
    if not chosen:
        raise NotFoundError(f"{label} has no image {quoted(tag)}; it has {listing(map(_title, images))}")
    platforms = {entry.platform for entry in chosen} - {None}
    one_image = len({entry.digest for entry in chosen}) == 1
    one_per_platform = len(platforms) == len(chosen) and len({_tags(entry) for entry in chosen}) == 1
    if not one_image and not one_per_platform:
        several_images(label, map(_title, chosen))
    return chosen


def several_images(label: str, titles: Iterable[str]) -> NoReturn:
    raise UsageError(f"{label} holds several images: {listing(titles)}. Name one after a colon")


def listing(titles: Iterable[str], most: int = 20) -> str:
    unique = list(dict.fromkeys(titles))
    return ", ".join(map(quoted, unique[:most])) + (f" and {len(unique) - most} more" if len(unique) > most else "")


def _tags(entry: Descriptor) -> tuple[str, ...]:
    tags = tuple(entry.annotations[key] for key in (oci.REF_NAME, oci.FULL_NAME) if key in entry.annotations)
    return (*tags, *(tag.removeprefix("docker.io/").removeprefix("library/") for tag in tags[1:]))


def _title(entry: Descriptor) -> str:
    return (*_tags(entry), entry.digest)[0]
