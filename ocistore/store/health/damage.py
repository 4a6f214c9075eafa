"""Which items are known to be damaged. The catalog remembers that until a check finds the item whole."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import OcistoreError
from ocistore.spec.digest import Digest
from ocistore.store.catalog import Catalog
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import LOST_RECORD, Changes

_NOTE = "damage"


class Damage(NamedTuple):
    """A stored file that is missing or damaged, and what it is to an item."""

    ref: Ref
    path: bytes
    """The file in the image; empty if the damage is not to one."""
    problem: str

    def __str__(self) -> str:
        return f"{self.path.decode(errors='backslashreplace')}: {self.problem}" if self.path else self.problem


RECORD_IS_LOST = Damage((Kind.BLOB, LOST_RECORD.digest.raw), b"", "its record in the catalog is lost")


def damage_to(ref: Ref) -> Damage:
    """For a file that an item's record names."""
    what = "the index of layer" if ref[0] is Kind.LAYER else f"the {ref[0].name.lower()}"
    return Damage(ref, b"", f"{what} {Digest.from_raw(ref[1])} is missing or damaged")


def known_damage(catalog: Catalog) -> dict[int, Damage]:
    """For each damaged item, by its id, the first damage that was found."""
    lost = {item.id: RECORD_IS_LOST for item in catalog.mentioning(LOST_RECORD.digest) if not item.removed}
    known = _decode(catalog.note(_NOTE))
    return {key: damage for key, damage in known.items() if (item := catalog.by_id(key)) and not item.removed} | lost


def record_damage(catalog: Catalog, found: Mapping[int, Damage | None]) -> None:
    """Record damage by item, or with None forget it. Where nothing can be written, a check must find it again."""

    def merged() -> dict[int, Damage]:
        return {key: damage for key, damage in {**known_damage(catalog), **found}.items() if damage}

    def change() -> None:
        catalog.commit({}, Changes(notes={_NOTE: _encode(merged()) or None}))

    if merged() != known_damage(catalog):
        with suppress(OcistoreError, OSError):
            catalog.atomically(change)


def _encode(known: Mapping[int, Damage]) -> list[list[object]]:
    return [
        [item_id, int(kind), raw.hex(), path.hex(), problem] for item_id, ((kind, raw), path, problem) in known.items()
    ]


def _decode(rows: list[list[str]] | None) -> dict[int, Damage]:
    return {
        int(row[0]): Damage((Kind(int(row[1])), bytes.fromhex(row[2])), bytes.fromhex(row[3]), row[4])
        for row in rows or ()
    }
