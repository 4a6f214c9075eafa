"""The name of an image in a registry, with Docker's short forms."""

import re
from typing import NamedTuple

from ocistore.errors import UsageError, quoted
from ocistore.spec.digest import Digest

DOCKER_HUB = "docker.io"
_HOST = r"(?:[A-Za-z0-9][A-Za-z0-9.-]{0,252}|\[[0-9A-Fa-f:]{2,45}\])(?::[0-9]{1,5})?"
_PART = r"[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*"
_REST = rf"({_PART}(?:/{_PART})*)(?::(\w[\w.-]{{0,127}}))?(?:@(sha256:[0-9a-f]{{64}}))?"


class Reference(NamedTuple):
    """An image in a registry: its host and repository, and a tag or a digest."""

    host: str
    repository: str
    tag: str = ""
    digest: Digest | None = None

    @classmethod
    def parse(cls, text: str) -> "Reference":
        if "@" in text and not text.partition("@")[2].startswith("sha256:"):  # It is not shown: it may hold a password.
            raise UsageError("a reference has @ only before a sha256 digest; credentials go in an auth file")
        host, slash, rest = text.partition("/")
        if not slash or not (re.search(r"[.:A-Z]", host) or host == "localhost"):
            host, rest = DOCKER_HUB, text
        match = len(text) < 1000 and re.fullmatch(_HOST, host) and re.fullmatch(_REST, rest, re.ASCII)
        if not match:
            raise UsageError(f"{quoted(text)} is not a reference: write [HOST/]NAME[:TAG][@DIGEST], NAME in lower case")
        host = canonical_host(host)
        repository = f"library/{match[1]}" if host == DOCKER_HUB and "/" not in match[1] else match[1]
        return cls(host, repository, match[2] or "", Digest(match[3]) if match[3] else None)

    @property
    def name(self) -> str:
        """The repository, with its host."""
        return f"{self.host}/{self.repository}"

    @property
    def target(self) -> str:
        """What the registry is asked for."""
        return self.digest or self.tag or "latest"

    def __str__(self) -> str:
        return f"{self.name}{self.tag and ':'}{self.tag}{'@' + self.digest if self.digest else ''}"


def canonical_host(host: str) -> str:
    return DOCKER_HUB if host.lower() in ("index.docker.io", "registry-1.docker.io") else host.lower()


def tag_like(version: str) -> str:
    """A version, with what a tag cannot have replaced."""
    return re.sub(r"[^\w.-]|^[.-]", "_", version, flags=re.ASCII)[:128]
