"""Getting a package's plaintext: downloaded, checked, decrypted and verified, in that order and in one pass."""

import hashlib
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple
from urllib.parse import unquote

from ocistore.aos.protocol.desired import Package
from ocistore.aos.update.message import Message
from ocistore.crypto.cipher import Decryption, Plaintext, content_key, rejection
from ocistore.crypto.trust import Signer
from ocistore.errors import IntegrityError, OcistoreError, system_errors
from ocistore.formats.chunks import CHUNK, counted, file_chunks
from ocistore.formats.threads import Worker
from ocistore.linux.files import opened
from ocistore.registry.http import Http, parse_url
from ocistore.spec.digest import Digest
from ocistore.store.layout import Ref
from ocistore.store.store import Store
from ocistore.transfer.downloads import Download, DownloadRequest, Downloads
from ocistore.tree.entry import Reader, clean_path

# AosCore's checksums are SHA3, whatever their names say. Its documents say SHA-2.
# Streams are hashed with hashlib, which lets other threads run meanwhile.
_SHA3 = {32: hashlib.sha3_256, 64: hashlib.sha3_512}
_SHA2 = {32: hashlib.sha256, 64: hashlib.sha512}


class VerifiedPackage(NamedTuple):
    """The verified plaintext of a package. It can be read until the downloads end."""

    file: Reader
    size: int
    digest: Digest


class _Mismatch(IntegrityError):
    """A download that is not the package. Another URL may have it."""


class Fetcher:
    """The downloader and verifier of one update's packages."""

    def __init__(self, store: Store, http: Http, downloads: Downloads, message: Message) -> None:
        self._store, self._http, self._downloads = store, http, downloads
        self._trust, self._key, self._origin = message.trust, message.recipient.key, message.request.origin
        self._verified: dict[Package, VerifiedPackage] = {}

    def check(self, package: Package) -> tuple[Signer | None, bytes | None]:
        """All that can be checked before any byte is paid for. Returns the signer and the AES key."""
        signer = self._trust.signer(package.signature) if package.signature else None
        return signer, content_key(package.encryption, self._key) if package.encryption else None

    def start(self, packages: Iterable[Package], keep: Collection[Ref] = ()) -> None:
        """Reserve their space, and start downloading."""
        self._downloads.start((self._request(package, 0) for package in packages), keep)

    def give_up(self, package: Package) -> None:
        """Stop downloading it. What has come stays until the update ends."""
        self._verified.pop(package, None)
        self._downloads.give_up(package.key)

    def fetch(self, package: Package) -> VerifiedPackage:
        if package not in self._verified:
            self._verified[package] = self._download_and_verify(package, *self.check(package))
        return self._verified[package]

    def _download_and_verify(self, package: Package, signer: Signer | None, key: bytes | None) -> VerifiedPackage:
        first = 0
        while True:
            self._downloads.start([self._request(package, first)])
            download = self._downloads.get(package.key)
            assert download is not None
            try:
                return self._verify(package, download, signer, key)
            except IntegrityError as error:
                self._downloads.discard([package.key])
                first += not download.resumed_at  # What an earlier try left may have been spoiled here.
                if not isinstance(error, _Mismatch) or first >= len(package.urls):
                    raise IntegrityError(str(error)) from None

    def _request(self, package: Package, first: int) -> DownloadRequest:
        return DownloadRequest(
            package.key, package.size, partial(self._chunks, package.urls[first:], package.size), package.key[:12]
        )

    def _chunks(self, urls: tuple[str, ...], size: int, offset: int) -> Iterator[bytes]:
        """A package's bytes from an offset. Each URL takes over where the one before it gave out."""
        failure = OcistoreError("it has no URL")
        for url in urls:
            try:
                with system_errors():
                    for chunk in self._from(url, offset, size):
                        offset += len(chunk)
                        yield chunk
                return
            except OcistoreError as error:
                self._store.progress.detail(str(failure := error))
        raise failure

    def _from(self, url: str, offset: int, size: int) -> Iterator[bytes]:
        if "://" in url or "://" in self._origin:
            target = parse_url(url, parse_url(self._origin) if "://" in self._origin else None)
            yield from self._http.resuming(partial(self._http.request, "GET", target), offset, size)
            return
        # It is copied all the same, so that it cannot change between being verified and being installed.
        path = os.path.join(
            os.path.dirname(self._origin), os.fsdecode(clean_path(unquote(url).replace("\0", "").encode()))
        )
        with opened(path, os.O_RDONLY | os.O_NONBLOCK) as fd:
            if os.fstat(fd).st_size < size:
                raise IntegrityError(f"{path} is shorter than its stated size")
            yield from file_chunks(fd, offset, size - offset)

    def _verify(
        self, package: Package, download: Download, signer: Signer | None, key: bytes | None
    ) -> VerifiedPackage:
        checksums = [_SHA3[len(checksum)]() for checksum in package.checksums]
        digests, size = {name: hashlib.new(name) for name in ("sha256", *([signer.hash.name] if signer else ()))}, 0
        decryption = Decryption(key, package.encryption.iv) if key and package.encryption else None

        def take(*pieces: bytes | memoryview) -> None:
            nonlocal size
            for piece in pieces:
                size += len(piece)
                for digest in digests.values():
                    digest.update(piece)

        with ExitStack() as stack:
            # SHA3 is by far the slowest part, so each has a thread.
            workers = [(stack.enter_context(Worker(8 * CHUNK)), checksum) for checksum in checksums]
            advance = stack.enter_context(self._store.progress.task(f"verifying {package.key[:12]}", package.size))
            for chunk in counted(download.chunks(), advance):
                for worker, checksum in workers:
                    worker.submit(partial(checksum.update, chunk), len(chunk))
                take(*(decryption.update(chunk) if decryption else [chunk]))
        for checksum, stated in zip(checksums, package.checksums, strict=True):
            if checksum.digest() != stated and _sha2(download, len(stated)) != stated:
                raise _Mismatch(f"the download does not match its sha{8 * len(stated)} checksum")

        take(decryption.finish() if decryption else b"")
        found = {name: digest.digest() for name, digest in digests.items()}
        is_signed = signer is None or signer.has_signed(found[signer.hash.name])
        if not is_signed or (decryption and not decryption.is_padded):
            raise rejection()
        file: Reader = Plaintext(download, key, package.encryption.iv, size) if key and package.encryption else download
        return VerifiedPackage(file, size, Digest.from_raw(found["sha256"]))


def _sha2(download: Download, size: int) -> bytes:
    digest = _SHA2[size]()
    for chunk in download.chunks():
        digest.update(chunk)
    return digest.digest()
