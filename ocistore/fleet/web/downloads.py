"""Serving sealed blobs. Anyone who has a blob's name may have it, since it is useless without its key."""

import re

import trio

from ocistore.fleet.blobs.base import SEALED, Blobs
from ocistore.fleet.web.http import FilePart, Refusal, Request, Response


class Downloads:
    """The route of the blobs, with a count of the bytes that it has sent."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs, self.sent = blobs, 0

    async def answer(self, request: Request, name: str) -> Response:
        if not re.fullmatch(SEALED, name):
            raise Refusal(404, "there is no such blob")
        try:
            return await trio.to_thread.run_sync(self._open, request, name)
        except FileNotFoundError:
            raise Refusal(404, "there is no such blob") from None

    def _open(self, request: Request, name: str) -> Response:
        size = self._blobs.size(place := f"sealed/{name}")
        headers = {
            "Content-Type": "application/octet-stream",
            "Accept-Ranges": "bytes",  # A stock unit resumes only if this is spelt just so.
            "Cache-Control": "public, max-age=31536000, immutable",
            "ETag": f'"{name}"',
        }
        if (wanted := _range_in(request.headers.get("range", ""), size)) is None:
            return Response(200, headers, FilePart(self._blobs.open(place), size, self._count))
        if not wanted:
            raise Refusal(416, "the blob is shorter than that", {"Content-Range": f"bytes */{size}"})
        headers["Content-Range"] = f"bytes {wanted.start}-{wanted.stop - 1}/{size}"
        return Response(206, headers, FilePart(self._blobs.open(place, wanted.start), len(wanted), self._count))

    def _count(self, size: int) -> None:
        self.sent += size


def _range_in(header: str, size: int) -> range | None:
    """None if the whole is to be sent, as it may be for several ranges."""
    match = re.fullmatch(r"bytes=([0-9]{0,18})-([0-9]{0,18})", header)
    if not match or not any(match.groups()):
        return None
    if not match[1]:
        return range(max(0, size - int(match[2])), size)
    return range(int(match[1]), min(size, int(match[2]) + 1) if match[2] else size)
