"""The methods that bring images into the store, and write them out."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ocistore.api.item import Imported, summaries
from ocistore.api.methods.arguments import Name, Path, image_for, image_keys, item_names, path_text, path_texts
from ocistore.api.methods.base import Base
from ocistore.errors import UsageError, one_of, system_errors
from ocistore.spec.names import ITEM_TYPES
from ocistore.spec.platform import Platform

if TYPE_CHECKING:
    from ocistore.api import values


class TransferMethods(Base):
    """Importing, exporting and publishing, and the credentials for registries."""

    @system_errors()
    def import_image(
        self,
        source: Path,
        item: str | None = None,
        *,
        platform: str | None = None,
        all_platforms: bool = False,
        keep_blobs: bool = False,
        type: str | None = None,
        layer_order: str = "oci",
        base: str | None = None,
        cert: Path | None = None,
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        authfile: Path | None = None,
        verify_keys: Sequence[Path] = (),
        policy: Path | None = None,
        decryption_keys: Sequence[Path] = (),
    ) -> Imported:
        """Verify and install an image, a delta or a deployment bundle. When this returns, it survives a power cut."""
        from ocistore.api.importing import import_items
        from ocistore.registry.access import Access
        from ocistore.transfer.ingest.gate import Gate
        from ocistore.transfer.location import Location
        from ocistore.transfer.options import ImportOptions

        keys = image_keys(verify_keys, policy, decryption_keys).over(self._settings.image_keys)
        options = ImportOptions(
            platform=Platform.parse(platform) if platform else None,
            all_platforms=all_platforms,
            keep_blobs=keep_blobs or self._settings.keep_layer_blobs,
            type=type and one_of(type, ITEM_TYPES),
            first_layer_on_top=one_of(layer_order, ("oci", "aos")) == "aos",
            base=base,
            cert=path_text(cert),
            gate=Gate(keys, self._progress),
        )
        self._store.layout.require_writable()
        self._store.catalog.check(afresh=True)
        location = Location.parse(os.fspath(source))
        access = Access(tls_verify, path_text(cert_dir), path_text(authfile))
        first, *others = summaries(self._store, import_items(self._store, location, item, options, access))
        return Imported(**vars(first), others=tuple(others))

    @system_errors()
    def delta(
        self, old: Name, new: Name, file: Path, *, format: str = "patch", platform: str | None = None
    ) -> values.Written:
        """Write the update from one item to another: our `patch`, or the increment of `aos`."""
        from ocistore.api import values
        from ocistore.delta.increment import write_increment
        from ocistore.delta.maker import write_delta
        from ocistore.transfer.export.output import output_file, size_of

        write = write_increment if one_of(format, ("patch", "aos")) == "aos" else write_delta
        before, after = map(self._item, (old, new))
        with self._reading(before, after), output_file(os.fspath(file), seekable=format == "aos") as output:
            write(self._store, before, after, image_for(after, platform), output)
        return values.Written(destination=os.fspath(file), size=size_of(os.fspath(file)), digest=None)

    @system_errors()
    def export(
        self,
        item: Name,
        destination: str,
        *,
        platform: str | None = None,
        delta_from: Sequence[Name] = (),
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        authfile: Path | None = None,
        sign_key: Path | None = None,
    ) -> values.Written:
        """Write an item as an image, with all its platforms, or as its merged tree."""
        from ocistore.api import values
        from ocistore.registry.access import Access
        from ocistore.transfer.export.command import PushOptions, export_item
        from ocistore.transfer.location import Location

        found, bases = self._item(item), self._find(item_names(delta_from))
        images = (image_for(found, platform),) if platform else found.record.images
        options = PushOptions(Access(tls_verify, path_text(cert_dir), path_text(authfile)), bases, path_text(sign_key))
        with self._reading(found, *bases):
            written = export_item(self._store, found, images, Location.parse(destination), options)
        return values.Written(destination=written.destination, size=written.size, digest=written.digest)

    @system_errors()
    def publish(
        self,
        *items: Name,
        to: Path,
        key: Path,
        chain: Sequence[Path],
        units: Sequence[Path],
        url: str = "",
        platform: str | None = None,
        delta_from: Sequence[Name] = (),
        include: Path | None = None,
        sequence: int | None = None,
    ) -> values.Published:
        """Write packages that are signed with `key`, and a signed desired status for each of the `units`' certificates.

        A unit that has one of the items in `delta_from` downloads only a delta.
        """
        from ocistore.aos.publish.publisher import Publisher
        from ocistore.api import values

        if sequence is not None and not 0 < sequence < 2**53:
            raise UsageError("a sequence number must be from 1 to 2^53")
        found, bases = self._find(items), self._find(item_names(delta_from))
        publisher = Publisher(
            self._store, os.fspath(to), os.fspath(key), path_texts(chain), path_texts(units), url, path_text(include)
        )
        with self._reading(*found, *bases):
            publisher.add([(item, image_for(item, platform)) for item in found], bases)
        return values.Published(desired_statuses=tuple(publisher.finish(sequence)), packages=tuple(publisher.packages))

    @system_errors()
    def login(
        self,
        registry: str,
        username: str,
        password: str,
        *,
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        authfile: Path | None = None,
    ) -> values.Login:
        """Check credentials with a registry, `HOST[/NAMESPACE]`, and keep them where podman finds them too."""
        from ocistore.api import values
        from ocistore.registry.access import Access
        from ocistore.registry.credentials import Credentials
        from ocistore.registry.login import log_in

        access, settings = Access(tls_verify, path_text(cert_dir), path_text(authfile)), self._settings.downloader
        scope, place = log_in(registry, Credentials(username, password), settings, self._progress, access)
        return values.Login(registry=scope, kept_in=place)

    @system_errors()
    def logout(self, registry: str | None = None, *, authfile: Path | None = None) -> list[values.Login]:
        """Forget the credentials for a registry, or with None for all."""
        from ocistore.api import values
        from ocistore.registry.login import log_out

        forgotten = log_out(registry, path_text(authfile), self._progress)
        return [values.Login(registry=scope, kept_in=place) for scope, place in forgotten]
