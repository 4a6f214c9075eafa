"""Uploading whatever `import` takes."""

import os
import shutil
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from io import BufferedReader, FileIO
from typing import NamedTuple

from ocistore.api.importing import import_items
from ocistore.errors import IntegrityError, OcistoreError, UsageError
from ocistore.fleet import limits
from ocistore.fleet.client.session import Json, Session
from ocistore.progress import Progress
from ocistore.registry.access import Access
from ocistore.spec.image_keys import ImageKeys
from ocistore.spec.limits import check
from ocistore.spec.platform import Platform
from ocistore.spec.policy import REFUSAL
from ocistore.spec.settings import scratch_settings
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.export.image import ExportedImage
from ocistore.transfer.export.oci_layout import write_archive
from ocistore.transfer.ingest.gate import Gate
from ocistore.transfer.location import Location
from ocistore.transfer.options import ImportOptions


class UploadOptions(NamedTuple):
    """The flags that `upload` shares with `import`."""

    type: str | None
    platform: str | None
    layer_order: str
    verify_keys: Sequence[str]
    policy: str | None
    decryption_keys: Sequence[str]
    tls_verify: bool
    cert_dir: str | None
    authfile: str | None


class _Upload(NamedTuple):
    """A file that the server takes as it is, with the name of its item if it has none of its own."""

    path: str
    item: str | None
    type: str | None


def upload(session: Session, source: str, item: str | None, options: UploadOptions) -> Json:
    """Returns the bundle once it is built."""
    with _as_file(source, item, options, session.progress) as (path, name, kind):
        check(size := os.path.getsize(path), limits.UPLOAD_SIZE, "the size of the upload")
        fields = {key: value for key, value in (("item", name), ("type", kind)) if value}
        with session.progress.task("uploading", size) as advance, _Counted(path, advance) as file:
            files = {"file": (os.path.basename(path), file, "application/octet-stream")}
            bundle = session.call("POST", "deployment-bundles", "upload", data=fields, files=files)
    with session.progress.task("building", None):
        bundle = next(
            each for each in session.polling("deployment-bundles", bundle["id"]) if each["state"] in ("done", "error")
        )
    if bundle["state"] == "error":
        failure = IntegrityError if REFUSAL in bundle["build_info"] else OcistoreError
        raise failure(f"the server cannot build it: {bundle['build_info']}")
    return bundle


@contextmanager
def _as_file(source: str, item: str | None, options: UploadOptions, progress: Progress) -> Iterator[_Upload]:
    """A file goes as it is. Anything else is imported into a temporary store, and goes as an OCI archive."""
    location = Location.parse(source)
    keys = ImageKeys.given(options.verify_keys, options.policy, options.decryption_keys).over(ImageKeys())
    is_as_it_is = options.layer_order == "oci" and not options.platform and keys == ImageKeys()
    needs_import = location.transport or location.reference or not is_as_it_is
    if not needs_import and os.path.isfile(location.path):
        yield _Upload(location.path, item, options.type)
        return
    with tempfile.TemporaryDirectory(prefix="ocistore-upload-", dir=os.environ.get("TMPDIR") or "/var/tmp") as scratch:
        if not needs_import and (source == "-" or _is_unpacked_bundle(location.path)):
            yield _Upload(_packed(source, f"{scratch}/upload"), item, options.type)
            return
        with closing(Store(scratch_settings(scratch), progress)) as store:
            imported = _import(store, location, item, keys, options)
            exported = ExportedImage(store, imported, imported.record.images, for_fleet=True)
            with exported, open(f"{scratch}/image.tar", "wb") as archive:
                write_archive(exported, archive, "upload", progress)
        name = imported.name.name if item else imported.name.name.rpartition("/")[2]
        yield _Upload(f"{scratch}/image.tar", f"{name}:{imported.name.version}", imported.record.type)


def _import(store: Store, location: Location, item: str | None, keys: ImageKeys, options: UploadOptions) -> Item:
    """The layers stay as they came, so that signatures hold; but those that are decrypted are rebuilt."""
    choices = ImportOptions(
        platform=Platform.parse(options.platform) if options.platform else None,
        all_platforms=not options.platform,
        keep_blobs=not keys.decryption_keys,
        type=options.type,
        first_layer_on_top=options.layer_order == "aos",
        gate=Gate(keys, store.progress, gathers=True),
    )
    access = Access(options.tls_verify, options.cert_dir, options.authfile)
    imported, *others = import_items(store, location, item, choices, access)
    if others:
        raise UsageError("the source has several items; upload it as a plain file, or name one of them")
    return imported


def _is_unpacked_bundle(path: str) -> bool:
    return all(os.path.isfile(f"{path}/{name}") for name in ("config.yaml", "batch.tar.gz"))


def _packed(source: str, path: str) -> str:
    """Standard input, or a deployment bundle's directory, as one file."""
    if source != "-":
        with tarfile.open(path, "w", dereference=True) as archive:
            for name in ("config.yaml", "batch.tar.gz", "package.sign"):
                with suppress(FileNotFoundError):
                    archive.add(f"{source}/{name}", name)
    elif sys.stdin.isatty():
        raise UsageError("standard input is a terminal; pipe an archive into it, or name a file")
    else:
        with open(path, "wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
    return path


class _Counted(BufferedReader):
    """A file that tells how much has been read of it."""

    def __init__(self, path: str, advance: Callable[[int], None]) -> None:
        super().__init__(FileIO(path))
        self._advance = advance

    def read(self, size: int | None = -1, /) -> bytes:
        self._advance(len(data := super().read(size)))
        return data
