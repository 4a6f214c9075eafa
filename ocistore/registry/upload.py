"""Uploading a blob over a link that may drop.

It is first sent in one piece. After a failure the rest goes in chunks, from where the registry says that it has got to.
Some registries end an upload whose chunk was cut short, so each failure also makes the chunks smaller, and each chunk
gets a connection of its own.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

import httpx

from ocistore.errors import OcistoreError
from ocistore.formats.chunks import ChunkReader
from ocistore.registry.failures import Transient
from ocistore.registry.http import Backoff, Body, parse_url
from ocistore.registry.session import Session
from ocistore.spec.oci import Descriptor

_FIRST_CHUNK, _SMALLEST_CHUNK, _LARGEST_CHUNK = 1 << 20, 64 << 10, 64 << 20
_OCTETS = {"Content-Type": "application/octet-stream"}


class _NoPatches(Exception):
    """The answer of a registry, or of a proxy before it, that takes a blob only in its last request."""


class Upload:
    """One blob's way into a repository. `chunks` gives its bytes from the start, as often as it is called."""

    def __init__(self, session: Session, blob: Descriptor, chunks: Callable[[], Iterable[bytes]]) -> None:
        self._session, self._blob, self._chunks = session, blob, chunks
        self._place: httpx.URL | None = None
        """Of the upload that the registry has open."""
        self._offset = self._furthest = 0
        self._chunk_size = self._least = 0
        """The size is 0 until something has failed. The least is what the registry asks for."""
        self._takes_patches = True
        self._backoff = Backoff(session.http.settings, session.http.progress)

    def run(self) -> None:
        try:
            while True:
                try:
                    self._attempt()
                    return
                except _NoPatches:
                    self._takes_patches = False
                except Transient as error:
                    self._chunk_size = max(self._chunk_size // 2, _SMALLEST_CHUNK) if self._chunk_size else _FIRST_CHUNK
                    self._backoff.wait(error)
        finally:
            if self._place:  # Or the registry would keep what it has got.
                with suppress(OcistoreError), self._session.request("DELETE", self._place, {}):
                    pass

    def _attempt(self) -> None:
        session = self._session
        with session.request("HEAD", session.url(f"blobs/{self._blob.digest}"), {}) as response:
            if response.is_success:  # Perhaps only the reply to our last request was lost.
                return
        place = self._resumed() or self._begun()
        if not self._takes_patches or (not self._chunk_size and self._blob.size <= _SMALLEST_CHUNK):
            self._finish(place, self._chunks, self._blob.size)
            return
        if self._chunk_size:
            for chunk in self._rest():
                place = self._send(place, partial(bytes, chunk), len(chunk), {"Connection": "close"})
        else:
            place = self._send(place, self._chunks, self._blob.size, {})
        self._finish(place, bytes, 0)

    def _begun(self) -> httpx.URL:
        with self._session.request("POST", self._session.url("blobs/uploads/"), {}) as response:
            self._session.expect(response)
            least = response.headers.get("OCI-Chunk-Min-Length", "")[:12]
            self._offset, self._least = 0, min(int(least), _LARGEST_CHUNK) if least.isdecimal() else 0
            return self._follow(response)

    def _resumed(self) -> httpx.URL | None:
        """The open upload, if the registry can say how much of it has come."""
        if self._place is None:
            return None
        with self._session.request("GET", self._place, {}) as response:
            match = re.fullmatch(r"(?:bytes=)?0-([0-9]{1,18})", response.headers.get("Range", ""))
            # `0-0` stands for no byte as well as for one.
            if response.is_success and match and 0 < int(match[1]) < self._blob.size:
                self._reached(int(match[1]) + 1)
                return self._follow(response)
        with self._session.request("DELETE", self._place, {}):
            self._place = None
        return None

    def _rest(self) -> Iterator[bytes]:
        stream = ChunkReader(self._chunks())
        for _ in stream.pieces(self._offset):
            pass
        return iter(partial(stream.read, max(self._chunk_size, self._least)), b"")

    def _send(self, place: httpx.URL, body: Body, size: int, more: dict[str, str]) -> httpx.URL:
        span = {"Content-Length": str(size), "Content-Range": f"{self._offset}-{self._offset + size - 1}"}
        with self._session.request("PATCH", place, _OCTETS | span | more, body, patient=True) as response:
            if response.status_code in (405, 501):
                raise _NoPatches
            if response.status_code in (404, 416) and self._chunk_size:
                raise Transient("the registry has lost its place in the upload")
            self._session.expect(response)
            self._reached(self._offset + size)
            return self._follow(response)

    def _finish(self, place: httpx.URL, body: Body, size: int) -> None:
        url = place.copy_with(query=b"&".join(filter(None, [place.query, f"digest={self._blob.digest}".encode()])))
        with self._session.request("PUT", url, _OCTETS | {"Content-Length": str(size)}, body, patient=True) as response:
            self._session.expect(response)
        self._place = None

    def _reached(self, offset: int) -> None:
        """Only ground that was never covered before counts as progress, so that an upload cannot go on for ever."""
        self._offset = offset
        if offset > self._furthest:
            self._furthest, self._backoff.failures = offset, 0

    def _follow(self, response: httpx.Response) -> httpx.URL:
        location = response.headers.get("Location")
        self._place = parse_url(location or "", response.url) if location or not self._place else self._place
        return self._place
