"""The one way into the store. `import`, `pull`, deltas, deployment bundles and `apply` all end in `install`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress

from ocistore.cancellation import NEVER, Cancellation
from ocistore.errors import NoSpaceError, OcistoreError, about
from ocistore.spec.digest import Digest
from ocistore.spec.names import ItemName
from ocistore.store.health.damage import known_damage
from ocistore.store.health.verify import checking, repair, review_damage
from ocistore.store.ingest import Ingest
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import NO_CHANGES, Changes, Item, Record
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer

# Others may take the room that was made, or collect what was to be reused.
_RETRIES = 3


class PendingItem(ABC):
    """An item that is ready to be installed: its source is open, and its documents have been read."""

    name: ItemName
    digest: Digest | None = None
    """The digest that its record will have, if that is known before it is built."""
    origins: tuple[str, ...] = ()
    """Fingerprints of what it comes from, for its record."""

    def bases(self) -> list[Item]:
        """The installed items that it is built from."""
        return []

    @abstractmethod
    def build(self, writer: Writer, alongside: Mapping[ItemName, Record]) -> Record:
        """Give all of its files to the writer. This may be asked for again, with another writer.

        `alongside` are the items of the same install that have been built before it.
        """


def install(
    store: Store, pending: Sequence[PendingItem], changes: Changes = NO_CHANGES, cancellation: Cancellation = NEVER
) -> list[Item]:
    """Install the items and make the changes, durably: all of that, or none."""
    earlier = _earlier_copies(store, pending)
    names = {item.name for item in pending}
    bases = [base for item in pending for base in item.bases()]
    # Installing what is already there is how it is repaired. Then, and while anything is damaged, no file is trusted.
    damaged = known_damage(store.catalog)
    verify_stored = bool(earlier or damaged)
    if wrong := [item for item in earlier if item.id in damaged and _passes_for_intact(store, damaged[item.id].ref)]:
        repair(store, wrong)
    with store.using(*bases, if_present=[item for item in earlier if item.name in names]), checking(store, bases):
        ingest = Ingest(store, verify_stored=verify_stored, cancellation=cancellation)
        for retries_left in range(_RETRIES, -1, -1):
            try:
                with ingest.transaction() as transaction:
                    items = transaction.commit(_build(transaction, pending), changes)
                break
            except NoSpaceError:
                if not retries_left:
                    raise
            if earlier and retries_left == _RETRIES:
                repair(store, earlier)  # Their bad files give way to the good ones.
            with ingest.making_room() as dry_run:
                _build(dry_run, pending)
    _warn_about(store, items)
    tidy(store)
    return items


def tidy(store: Store) -> None:
    """Forget the damage that a commit has mended, and free what it has replaced. It stands, so this never fails."""
    with store.after_commit():
        review_damage(store)
    store.tidy()


def _passes_for_intact(store: Store, damaged: Ref) -> bool:
    """A layer index that rebuilds to the wrong tar does, and so would be reused."""
    return damaged[0] is Kind.LAYER and store.content.is_intact(*damaged)


def _warn_about(store: Store, items: list[Item]) -> None:
    for item in items:
        with suppress(OcistoreError):  # It has been removed again already.
            for warning in store.content.item_config(item.record.image).warnings:
                store.progress.note(f"{item.name}: {warning}")


def _build(writer: Writer, pending: Sequence[PendingItem]) -> dict[ItemName, Record]:
    records: dict[ItemName, Record] = {}
    for item in pending:
        with about(item.name):
            records[item.name] = item.build(writer, records)._replace(origins=item.origins)
            writer.allow_for(records[item.name])
    return records


def _earlier_copies(store: Store, pending: Sequence[PendingItem]) -> list[Item]:
    """The installed items that have the same digest as one of these; or the same name, where no digest is known."""
    by_name = (store.catalog.by_name(item.name) for item in pending if item.digest is None)
    return [*store.catalog.by_digests(item.digest for item in pending if item.digest), *filter(None, by_name)]
