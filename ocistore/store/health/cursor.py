"""How far the scrub has come. It is kept in the catalog, so that a restart loses no more than a moment's work."""

from typing import NamedTuple

from ocistore.store.catalog import Catalog
from ocistore.store.records import Changes

PARTS = 256
"""A stored file belongs to the part that the first byte of its sha256 gives."""
_NOTE = "scrub"


class Cursor(NamedTuple):
    """The scrub's place in the store, and in its period."""

    part: int = 0
    after: bytes = b""
    """The sha256 of the last file of this part that has been hashed."""
    tries: int = 0
    """How often the next file has been begun, if it is a large one."""
    since: float = 0
    """When the part before this one was due, by the store's own clock."""

    @classmethod
    def load(cls, catalog: Catalog) -> "Cursor":
        note = catalog.note(_NOTE)
        return cls(note["part"], bytes.fromhex(note["after"]), note["tries"], note["since"]) if note else cls()

    def save(self, catalog: Catalog) -> None:
        def change() -> None:
            note = {"part": self.part, "after": self.after.hex(), "tries": self.tries, "since": self.since}
            catalog.commit({}, Changes(notes={_NOTE: note}))
            catalog.save_clock()

        catalog.atomically(change)

    def is_due(self, now: float, period: float) -> bool:
        """The parts are spread over the period. One that has been begun is due at once."""
        return bool(self.after or self.tries) or now >= self.since + period / PARTS

    def next_part(self, now: float, period: float) -> "Cursor":
        """A device that has been off catches up, by one pass at most."""
        return Cursor((self.part + 1) % PARTS, since=min(now, max(self.since, now - period) + period / PARTS))
