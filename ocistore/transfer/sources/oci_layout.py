"""OCI layouts, and the directories that skopeo's `dir:` writes."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NoReturn

from ocistore.errors import FormatError, IntegrityError, NotFoundError, UsageError, quoted
from ocistore.spec import limits, oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.signatures import signature_tag
from ocistore.transfer.sources.files import Files, chunks_of, document_in
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import Reader

_SIGNATURES = "dev.cosignproject.cosign/sigs"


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
        self._peeked: dict[Digest, oci.Index | oci.Manifest | None] = {}
        self._room = limits.DOCUMENTS_SIZE
        data = document_in(files, "index.json")
        listed, _, is_whole = oci.Index.read(Fields.parse(data, "index.json"))
        self._listed = listed
        self._chosen = chosen = self._choose(tag)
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

    def signature_holders(self, subject: Digest) -> Iterator[Descriptor]:
        for entry in self._listed:
            tag = entry.annotations.get(oci.REF_NAME, "").rpartition(":")[2]
            if tag == signature_tag(subject) or entry.annotations.get("kind") == _SIGNATURES:
                yield entry
            elif not _tags(entry) and isinstance(document := self._peek(entry), oci.Manifest):
                yield from [entry] if document.subject and document.subject.digest == subject else ()

    def _choose(self, tag: str) -> list[Descriptor]:
        images, label = [entry for entry in self._listed if not entry.is_attestation], self._files.label
        if not images:
            raise NotFoundError(f"{label} holds no image")
        chosen = [entry for entry in images if tag in ("", entry.digest, *_tags(entry))]
        if not chosen:
            raise NotFoundError(f"{label} has no image {quoted(tag)}; it has {listing(map(_title, images))}")
        if not _is_one_image(chosen):
            chosen = self._without_parts(chosen) or chosen
        if not _is_one_image(chosen):
            several_images(label, map(_title, chosen))
        return chosen

    def _without_parts(self, entries: list[Descriptor]) -> list[Descriptor]:
        """Beside an image, cosign and oras list its signatures, and oras the manifests in its index."""
        parts = set[Digest]()
        for entry in entries:
            document = None if _tags(entry) and entry.media_type not in oci.INDEX_TYPES else self._peek(entry)
            if isinstance(document, oci.Index):
                parts.update(each.digest for each in document.manifests)
            elif document and document.subject:
                parts.add(entry.digest)
        return [each for each in entries if not _is_cosigns(each) and (_tags(each) or each.digest not in parts)]

    def _peek(self, entry: Descriptor) -> oci.Index | oci.Manifest | None:
        """The document of an entry that may be of no concern to us. None if it cannot be read."""
        if entry.digest not in self._peeked and self._room > entry.size:
            self._peeked[entry.digest], self._room = None, self._room - entry.size
            with suppress(FormatError, IntegrityError, NotFoundError):
                self._peeked[entry.digest] = oci.parse_index_or_manifest(self.document(entry, "manifest"), "it")
        return self._peeked.get(entry.digest)

    def _name_in(self, entry: Descriptor) -> ItemName | None:
        tag = entry.annotations.get(oci.REF_NAME, "")
        if oci.FULL_NAME in entry.annotations or ":" in tag or "/" in tag:
            return ItemName.from_reference(entry.annotations.get(oci.FULL_NAME, tag))
        return ItemName.of(self._stem, tag or "latest") if self._stem else None


def _is_one_image(entries: list[Descriptor]) -> bool:
    platforms = {entry.platform for entry in entries} - {None}
    one_per_platform = len(platforms) == len(entries) and len({_tags(entry) for entry in entries}) == 1
    return one_per_platform or len({entry.digest for entry in entries}) == 1


def _is_cosigns(entry: Descriptor) -> bool:
    """Whether it has the signatures or the attestations of another entry."""
    is_named_so = re.search(r"(^|:)sha256-[0-9a-f]{64}(\.[a-z]+)?$", entry.annotations.get(oci.REF_NAME, ""))
    return bool(is_named_so) or entry.annotations.get("kind") in (_SIGNATURES, "dev.cosignproject.cosign/atts")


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
