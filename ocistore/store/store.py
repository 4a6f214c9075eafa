"""An open store. Any number of processes may share one.

The modules that read and write content are imported late, so that listing items stays quick.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from ocistore.errors import NotFoundError, StateError
from ocistore.spec.names import ItemName
from ocistore.spec.settings import Settings
from ocistore.store.catalog import Catalog
from ocistore.store.items import Item, Record
from ocistore.store.layout import Layout
from ocistore.store.leases import Leases

if TYPE_CHECKING:
    from ocistore.store.content import ContentStore
    from ocistore.store.transaction import Transaction

Build = Callable[["Transaction"], Mapping[ItemName, Record]]


class Store:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.layout = Layout(settings.root)
        self.layout.open(lambda: Catalog.create(self.layout.catalog))
        self.catalog = Catalog(self.layout.catalog)

    def close(self) -> None:
        self.catalog.database.close()

    @cached_property
    def content(self) -> "ContentStore":
        from ocistore.store.content import ContentStore

        return ContentStore(self.layout.path)

    def leases(self) -> Leases:
        return Leases(self.layout)

    @contextmanager
    def using(self, *items: Item) -> Iterator[None]:
        """Hold items, and keep their data, within the block."""
        with self.leases() as leases:
            for item in items:
                leases.lease(item.id)
                leases.open_item(item.id)
                if not self.catalog.by_id(item.id):
                    raise NotFoundError(f"{item.name} has just been removed")
            yield

    def install(self, build: Build, *, thorough: bool = False) -> list[Item]:
        """Add the items that `build` makes: all of them, durably, or none."""
        from ocistore.store.transaction import Transaction

        with Transaction(self.layout, self.catalog, thorough=thorough) as transaction:
            return transaction.commit(build(transaction))

    def holds(self, items: Iterable[Item]) -> dict[int, list[str]]:
        """Why each item is held, by its id."""
        with self.leases() as leases:
            return {item.id: ["open"] if leases.is_open(item.id) else [] for item in items}

    def remove(self, items: list[Item]) -> int:
        """Remove all of the items, or none if one is held. Returns the bytes freed."""

        def change() -> None:
            holds = self.holds(items)
            for item in items:
                if holds[item.id]:
                    raise StateError(f"{item.name} is in use: it has open files. Stop what uses it first")
                self.catalog.remove(item.id)

        self.catalog.database.write(change)
        return self.tidy(wait=True)

    def tidy(self, *, wait: bool = False) -> int:
        """Free the data of removed items that nobody reads any more. Returns the bytes freed."""
        from ocistore.store import sweep

        forgot = sweep.forget_removed(self.layout, self.catalog, sweep.LEASE_PATIENCE if wait else 0)
        return sweep.sweep(self.layout, self.catalog) if forgot or wait else 0

    @contextmanager
    def spool(self, chunks: Iterable[bytes]) -> Iterator[int]:
        """The descriptor of a nameless file that holds `chunks`, for input that can be read only once."""
        import tempfile

        with tempfile.TemporaryFile(dir=self.layout.staging) as file:
            file.writelines(chunks)
            file.flush()
            yield file.fileno()
