"""The records of runtime bundles. They are rows of the catalog, or files in `runtimeDir` if that cannot be written.

So a container starts from a read-only store too, and holds its item if the store becomes writable again. The
agent's bundles are always in files, so that an instance which keeps crashing does not wear the flash.
"""

import json
import os
from contextlib import suppress

from ocistore.errors import OcistoreError, system_errors
from ocistore.linux.files import replacing
from ocistore.store.catalog import Catalog
from ocistore.store.layout import Layout
from ocistore.store.records import Bundle


class BundleRecords:
    """The bundles of one store, live or lapsed."""

    def __init__(self, layout: Layout, catalog: Catalog, runtime_dir: str) -> None:
        self._catalog, self._directory, self._prefix = catalog, runtime_dir, f"hold-{layout.id}-"

    def all(self) -> list[Bundle]:
        in_files = []
        with suppress(OSError):  # The directory is root's, and may not be there.
            for name in os.listdir(self._directory):
                with suppress(FileNotFoundError, ValueError):
                    in_files += [self._read(name)] if name.startswith(self._prefix) else []
        return [*in_files, *self._catalog.bundles()]

    def add(self, bundle: Bundle, *, in_catalog: bool = True) -> None:
        if in_catalog:
            with suppress(OcistoreError), system_errors():
                self._catalog.add_bundle(bundle)
                return
        os.makedirs(self._directory, 0o700, exist_ok=True)
        fields = {"directory": bundle.directory, "item": bundle.item_id, "instance": bundle.instance}
        with replacing(self._path(bundle), 0o600) as file:
            file.write(json.dumps(fields).encode())

    def drop(self, bundle: Bundle) -> None:
        """A row that cannot be deleted now does no harm, since a bundle holds nothing without its mount."""
        with suppress(OSError):
            os.unlink(self._path(bundle))
        with suppress(OcistoreError, OSError):
            if bundle in self._catalog.bundles():
                self._catalog.drop_bundle(bundle)

    def _read(self, name: str) -> Bundle:
        with open(f"{self._directory}/{name}", "rb") as file:
            fields = json.load(file)
        return Bundle(fields["directory"], fields["item"], name.removeprefix(self._prefix), fields["instance"])

    def _path(self, bundle: Bundle) -> str:
        return f"{self._directory}/{self._prefix}{bundle.source}"
