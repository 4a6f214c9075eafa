"""AosEdge's firmware layers, and our annotations that tie an increment to its base."""

from collections.abc import Mapping
from typing import NamedTuple

from ocistore.errors import FormatError, quoted
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json

RAW = "application/vnd.aos.image.component.full.v1+gzip"
FULL = "application/vnd.aos.image.component.full.v1+squashfs"
INCREMENT = "application/vnd.aos.image.component.inc.v1+squashfs"
MEDIA_TYPES = RAW, FULL, INCREMENT

_BASE_DIGEST, _BASE_NAME, _RESULT = "io.ocistore.base.digest", "io.ocistore.base.name", "io.ocistore.content.digest"

TRAILER_SIZE = 4096
_TRAILER_MAGIC = b"ocistore-increment\0"


def trailer_offset(filesystem_size: int) -> int:
    return filesystem_size + -filesystem_size % TRAILER_SIZE


class Lineage(NamedTuple):
    """What an image says of its base, and of the content that it makes of that."""

    base_digest: Digest | None = None
    """The base's content digest, or the digest of its manifest or index."""
    base_name: str = ""
    result: Digest | None = None

    @classmethod
    def read(cls, annotations: Mapping[str, str]) -> "Lineage":
        base, result = annotations.get(_BASE_DIGEST), annotations.get(_RESULT)
        return cls(Digest(base) if base else None, annotations.get(_BASE_NAME, ""), Digest(result) if result else None)

    @classmethod
    def from_trailer(cls, tail: bytes) -> "Lineage | None":
        """A bare SquashFS file has no manifest, so our increments carry the annotations after the filesystem's end."""
        if not tail or not _TRAILER_MAGIC.startswith(tail[: len(_TRAILER_MAGIC)]):
            return None
        if len(tail) < TRAILER_SIZE:
            raise FormatError("the increment is cut short")
        fields = Fields.parse(tail.removeprefix(_TRAILER_MAGIC).rstrip(b"\0"), "the increment's trailer")
        return cls.read(fields.mapping("annotations"))

    def annotations(self) -> dict[str, str]:
        return {key: str(value) for key, value in zip((_BASE_DIGEST, _BASE_NAME, _RESULT), self, strict=True) if value}

    def trailer(self) -> bytes:
        return (_TRAILER_MAGIC + dump_json({"annotations": self.annotations()})).ljust(TRAILER_SIZE, b"\0")

    def describe_base(self) -> str:
        return " with the digest ".join(filter(None, [self.base_name and quoted(self.base_name), self.base_digest]))
