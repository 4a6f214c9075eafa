"""Writing an OCI layout: as a directory, as an archive, or as an archive that Docker reads too."""

import fcntl
import os
from collections.abc import Iterator
from typing import BinaryIO

from ocistore.errors import StateError
from ocistore.formats.chunks import counted, file_chunks, sha256_of
from ocistore.linux.files import make_directories, opened, replacing
from ocistore.progress import Progress
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json, read_document
from ocistore.spec.oci import Descriptor
from ocistore.spec.reference import Reference
from ocistore.transfer.export.image import Blob, ExportedImage, tar_of
from ocistore.version import VERSION

_MARKER, _MARKER_TEXT = "oci-layout", dump_json({"imageLayoutVersion": "1.0.0"})


def write_directory(image: ExportedImage, path: str, tag: str, progress: Progress) -> None:
    """An existing layout keeps its other images. The index is written last, so a failure leaves it as it was."""
    make_directories(path)
    with opened(path) as directory, progress.task("exporting", image.size) as advance:
        fcntl.flock(directory, fcntl.LOCK_EX)
        if not os.path.exists(f"{path}/{_MARKER}"):
            if os.listdir(path):
                raise StateError(f"{path} is not empty and is not an OCI layout; name another directory")
            with replacing(f"{path}/{_MARKER}") as file:
                file.write(_MARKER_TEXT)
        index_path = f"{path}/index.json"
        index = Fields.parse(
            read_document(index_path, "the index") if os.path.exists(index_path) else b"{}", index_path
        )
        others = [
            each.original
            for each in index.sections("manifests")
            if each.mapping("annotations").get(oci.REF_NAME) != tag
        ]

        make_directories(f"{path}/blobs/sha256")
        for blob, chunks in _blobs(image):
            if not _holds(target := f"{path}/{_name(blob.digest)}", blob):
                with replacing(target) as file:
                    file.writelines(counted(chunks(), advance))
        entry = image.root._replace(annotations={oci.REF_NAME: tag}).to_json()
        with replacing(index_path) as file:
            file.write(dump_json(index.original | _index([*others, entry])))


def write_archive(image: ExportedImage, file: BinaryIO, name: str | Reference, progress: Progress) -> None:
    """Write an OCI archive.

    With a reference for its name, it also has Docker's `manifest.json`, which lists the first platform.
    """
    documents = {_MARKER: _MARKER_TEXT}
    if isinstance(name, Reference):
        manifest = oci.parse_manifest(image.manifests[0].data or b"")
        layers = [_name(layer.digest) for layer in manifest.real_layers]
        entry = {"Config": _name(manifest.config.digest), "RepoTags": [str(name)], "Layers": layers}
        documents["manifest.json"] = dump_json([entry])
    names = {oci.REF_NAME: name.tag, oci.FULL_NAME: str(name)} if isinstance(name, Reference) else {oci.REF_NAME: name}
    index = _index([image.root._replace(annotations=names).to_json()])
    documents["index.json"] = dump_json(index | {"annotations": {oci.EXPORTED: VERSION}})

    files = {path: Blob.of(data) for path, data in documents.items()}
    files |= {_name(blob.descriptor.digest): blob for blob in _blobs(image)}
    with progress.task("exporting", image.size) as advance:
        file.writelines(counted(tar_of(files), advance))


def _blobs(image: ExportedImage) -> Iterator[Blob]:
    yield from image.blobs.values()
    yield from (Blob.of(document.data or b"") for document in (*image.manifests, *image.indexes))


def _index(manifests: list[dict[str, object]]) -> dict[str, object]:
    return {"schemaVersion": 2, "mediaType": oci.INDEX, "manifests": manifests}


def _name(digest: Digest) -> str:
    return f"blobs/sha256/{digest.hex}"


def _holds(path: str, blob: Descriptor) -> bool:
    if not os.path.isfile(path):
        return False
    with opened(path) as fd:
        return sha256_of(file_chunks(fd, 0, blob.size + 1)) == blob.digest.raw
