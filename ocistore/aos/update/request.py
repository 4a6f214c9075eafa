"""What the user gives to `apply`. It is kept, as it came, for as long as its update is under way."""

import os
from typing import NamedTuple

from ocistore.errors import NotFoundError
from ocistore.registry.access import Access
from ocistore.spec.image_keys import ImageKeys
from ocistore.spec.settings import Settings


class LackingBlobsError(NotFoundError):
    """The error of a request whose replies lack some blobs. An agent asks its cloud for them."""

    digests: tuple[str, ...] = ()


class ApplyOptions(NamedTuple):
    """The keys and the ways to carry out an update with."""

    ca: str | None = None
    key: str | None = None
    cert: str | None = None
    registry: str | None = None
    allow_unsigned: bool = False
    access: Access = Access()
    image_keys: ImageKeys = ImageKeys()
    """Those of the flags. The settings' are looked up each time, so that a new policy counts at once."""

    @classmethod
    def of(cls, settings: Settings) -> "ApplyOptions":
        return cls(settings.ca_file or None, settings.key_file or None, settings.cert_file or None)

    def over(self, earlier: "ApplyOptions") -> "ApplyOptions":
        """These options where they are given, and else the earlier ones. Paths become absolute, for the daemon."""

        def path(given: str | None, other: str | None) -> str | None:
            return os.path.abspath(given) if given else other

        return ApplyOptions(
            ca=path(self.ca, earlier.ca),
            key=path(self.key, earlier.key),
            cert=path(self.cert, earlier.cert),
            registry=self.registry or earlier.registry,
            allow_unsigned=self.allow_unsigned or earlier.allow_unsigned,
            access=Access(
                tls_verify=self.access.tls_verify and earlier.access.tls_verify,
                cert_dir=path(self.access.cert_dir, earlier.access.cert_dir),
                authfile=path(self.access.authfile, earlier.access.authfile),
            ),
            image_keys=self.image_keys.over(earlier.image_keys),
        )


class Request(NamedTuple):
    """A desired status that has not been decrypted or parsed, with all that is needed to apply it."""

    document: bytes
    blob_urls: bytes
    """Protocol 7's replies, one after the other."""
    origin: str
    """The path or the URL of the desired status, from which relative URLs start."""
    options: ApplyOptions

    def with_further(self, replies: bytes, options: ApplyOptions) -> "Request":
        """This request, with more replies, and with other options where they are given."""
        return self._replace(blob_urls=self.blob_urls + replies, options=options.over(self.options))
