"""The store in which one job works. It starts empty, and what it needs of earlier versions comes from their blobs."""

import base64
import hashlib
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import closing

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from ocistore.crypto.cipher import BLOCK, Plaintext, encrypted
from ocistore.crypto.signing import sign
from ocistore.fleet.database.tables import versions
from ocistore.fleet.documents import Sealed
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.versions import IS_READY, load_sealed, load_versions
from ocistore.fleet.rules.batches import Version
from ocistore.formats.chunks import FileRange, all_chunks
from ocistore.progress import Progress
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.oci import Descriptor
from ocistore.spec.settings import scratch_settings
from ocistore.spec.versions import version_key
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.transfer.export.image import Blob
from ocistore.transfer.ingest.gate import ALREADY_ADMITTED
from ocistore.transfer.ingest.image import PendingImage
from ocistore.transfer.ingest.install import install
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.source import Source


class BuildStore(Progress):
    """A store in a directory that is deleted after the job. What the store remarks on gathers in `notes`."""

    def __init__(self, fleet: Fleet, directory: str) -> None:
        self.fleet, self.directory = fleet, directory
        self.notes: list[str] = []
        self.sealed: dict[str, Sealed] = {}
        """The blobs that it has written, by their digests. The database does not know them yet."""
        self.store = Store(scratch_settings(directory), self)

    def note(self, message: str) -> None:
        self.notes.append(message)

    def fetch(self, version: Version) -> Item:
        """Install all of a version's platforms. An increment brings the versions below it."""
        if item := self.store.catalog.by_name(version.name):
            return item
        if version.content.is_increment:
            self.fetch_below(version.item_id, version.version)
        options = ImportOptions(ALREADY_ADMITTED, all_platforms=True, type=version.type)
        return install(
            self.store,
            [PendingImage(self.store, _SealedVersion(self.fleet, version, self.directory), version.name, options)],
        )[0]

    def fetch_below(self, item_id: str, version: str) -> None:
        """Install the version that an increment with this version lies on."""
        with self.fleet.database.reading() as db:
            every = load_versions(db, IS_READY, versions.c.item_id == item_id)
        lower = [each for each in every if version_key(each.version) < version_key(version)]
        if lower:
            self.fetch(max(lower, key=lambda each: version_key(each.version)))

    def seal(self, blobs: Iterable[Blob]) -> None:
        """Encrypt and sign those that the fleet does not have yet."""
        wanted = {blob.descriptor.digest: blob for blob in blobs}
        with self.fleet.database.reading() as db:
            known = load_sealed(db, wanted).keys() | self.sealed.keys()
        self.sealed |= {digest: self._seal(blob) for digest, blob in wanted.items() if digest not in known}

    def _seal(self, blob: Blob) -> Sealed:
        key = os.urandom(32)
        iv = os.urandom(BLOCK)
        name = f"{os.urandom(16).hex()}.enc"
        checksum = hashlib.sha3_256()
        size = 0
        with self.fleet.blobs.creating(f"sealed/{name}") as file:
            for chunk in encrypted(blob.chunks(), key, iv):
                size += file.write(chunk)
                checksum.update(chunk)
        signer = self.fleet.authorities.signer.key
        assert isinstance(signer, RSAPrivateKey)
        return Sealed(
            name=name,
            size=size,
            checksum=checksum.hexdigest(),
            plain_size=blob.descriptor.size,
            key=_base64(key),
            iv=_base64(iv),
            signature=_base64(sign(signer, blob.descriptor.digest.raw)),
            signed_at=time.time(),
        )


class _SealedVersion(Source):
    """A version of the fleet's, as a source to install from."""

    def __init__(self, fleet: Fleet, version: Version, directory: str) -> None:
        content, self._blobs, self._directory = version.content, fleet.blobs, directory
        with fleet.database.reading() as db:
            self._sealed = load_sealed(db, [content.index, *(each for image in content.images for each in image.blobs)])
        self.root = Descriptor(oci.INDEX, Digest(content.index), self._sealed[content.index].plain_size)

    def name(self) -> None:
        return None

    def _chunks(self, descriptor: Descriptor) -> Iterator[bytes]:
        sealed = self._sealed[descriptor.digest]
        key, iv = base64.b64decode(sealed.key), base64.b64decode(sealed.iv)
        self._blobs.fetch(f"sealed/{sealed.name}", path := f"{self._directory}/{os.urandom(8).hex()}")
        with closing(FileRange(os.open(path, os.O_RDONLY), sealed.size)) as reader:
            os.unlink(path)
            yield from all_chunks(Plaintext(reader, key, iv, sealed.plain_size))


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
