"""Sources and destinations, in skopeo's spellings."""

import os
import re
from typing import NamedTuple

from ocistore.errors import UsageError, quoted

_WITH_REFERENCE = ("oci", "oci-archive", "docker-archive")
_PLAIN = ("dir", "tar", "squashfs")
_SUFFIXES = r"(\.(tar|tgz|txz|gz|xz|bz2|zst|zstd|oci|squashfs|sqsh|sqfs|img))+$"


class Location(NamedTuple):
    """A source or a destination, as the user wrote it."""

    transport: str
    """Empty for a plain path, which is recognised by its content."""
    path: str
    reference: str = ""

    @classmethod
    def parse(cls, text: str) -> "Location":
        if text.startswith("docker://"):
            return cls("docker", "", text.removeprefix("docker://"))
        transport, _, rest = text.partition(":")
        if transport not in (*_WITH_REFERENCE, *_PLAIN) or ":" not in text:
            transport, rest = "", text
        path, reference = (rest, "") if transport in _PLAIN else _split(rest)
        if not path:
            raise UsageError(f"{quoted(text)} names no file or directory")
        return cls(transport, path, reference)

    @property
    def stem(self) -> str:
        """The name that the path suggests for an image."""
        return "" if self.path == "-" else re.sub(_SUFFIXES, "", os.path.basename(os.path.abspath(self.path)))


def _split(text: str) -> tuple[str, str]:
    """Both a path and a reference may have colons. The longest path that exists wins, else the shortest."""
    parts = text.split(":")
    count = next((n for n in range(len(parts), 1, -1) if os.path.lexists(":".join(parts[:n]))), 1)
    return ":".join(parts[:count]), ":".join(parts[count:])
