"""The scrub: reading every stored file from the disk once in each `verifyPeriod`, a part at a time."""

import time
from contextlib import closing, suppress

from ocistore.errors import IntegrityError
from ocistore.store.health.cursor import PARTS, Cursor
from ocistore.store.health.findings import record_damage_to
from ocistore.store.health.verify import review_damage
from ocistore.store.layout import Kind, Ref
from ocistore.store.locks import named_lock
from ocistore.store.store import Store

_SAVE_EVERY = 1.0
# A hash cannot be resumed. So a device that is never up for long enough passes over a large file after a few tries.
_LARGE, _MOST_TRIES = 32 << 20, 3


def scrub(store: Store, *, at_least_one: bool = False) -> None:
    """Look for files that are missing or of the wrong size, and then hash the parts that are due. Damage is recorded.

    `at_least_one` is for a device whose clock does not count the time for which it is off.
    """
    with named_lock(store.layout, "scrub"):
        store.content.forget()
        review_damage(store)
        sizes = _expected_files(store)
        _record(store, _not_there(store, sizes))
        parts: dict[int, list[Ref]] = {}
        for ref in sorted(sizes, key=lambda ref: ref[1]):
            parts.setdefault(ref[1][0], []).append(ref)

        walk, now, period = _Walk(store), store.catalog.now(), store.settings.verify_period
        for count in range(PARTS):
            if not walk.cursor.is_due(now, period) and (count or not at_least_one):
                break
            after = walk.cursor.after
            for ref in parts.get(walk.cursor.part, ()):
                if ref[1] > after:
                    walk.check(ref)
            walk.cursor = walk.cursor.next_part(now, period)
        walk.save()


class _Walk:
    """The hashing of one scrub, which saves its cursor and its findings as it goes."""

    def __init__(self, store: Store) -> None:
        self._store, self._saved_at = store, time.monotonic()
        self._damaged: list[Ref] = []
        self.cursor = self._saved = Cursor.load(store.catalog)

    def check(self, ref: Ref) -> None:
        is_large = (self._store.content.sizes(ref[0], [ref[1]])[0] or 0) > _LARGE
        if is_large:
            self.cursor = self.cursor._replace(tries=self.cursor.tries + 1)
            self.save()
        if self.cursor.tries > _MOST_TRIES:
            self._store.progress.note(f"the scrub passes over {ref[1].hex()}: it was cut short too often there")
        elif not _is_intact_on_disk(self._store, ref):
            self._damaged.append(ref)
        self.cursor = self.cursor._replace(after=ref[1], tries=0)
        if is_large or time.monotonic() - self._saved_at > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        _record(self._store, self._damaged)
        if self.cursor != self._saved:
            self.cursor.save(self._store.catalog)
        self._damaged, self._saved, self._saved_at = [], self.cursor, time.monotonic()


def _expected_files(store: Store) -> dict[Ref, int | None]:
    """Every file that an item needs, with its size where that is known."""
    sizes: dict[Ref, int | None] = {}
    records = [item.record for item in store.catalog.items()]
    for record in records:
        sizes |= dict.fromkeys(record.refs())
    for layer in {layer for record in records for layer in record.layers}:
        if layer.ref[0] is not Kind.LAYER:
            sizes[layer.ref] = layer.size
            continue
        try:
            objects = store.content.layer(layer.digest).object_sizes()
        except IntegrityError:
            _record(store, [layer.ref])
        else:
            sizes |= {(Kind.OBJECT, raw): size for raw, size in objects.items()}
    return sizes


def _not_there(store: Store, sizes: dict[Ref, int | None]) -> list[Ref]:
    lacking = []
    for kind in Kind:
        raws = [raw for of, raw in sizes if of is kind]
        found = zip(raws, store.content.sizes(kind, raws), strict=True)
        lacking += [(kind, raw) for raw, size in found if size is None or sizes[kind, raw] not in (None, size)]
    return lacking


def _is_intact_on_disk(store: Store, ref: Ref) -> bool:
    """It is dropped from the page cache before, to be read from the disk, and after, to push nothing else out."""
    with suppress(IntegrityError), closing(store.content.open_file(*ref)) as file:
        file.drop_cache()
        is_intact = store.content.is_intact(*ref)
        file.drop_cache()
        return is_intact
    return False


def _record(store: Store, suspects: list[Ref]) -> None:
    """Each is looked at again, since an import may have replaced it. One whose item has gone concerns nobody."""
    if suspects:
        store.content.forget()
    record_damage_to(store, {ref for ref in suspects if not store.content.is_intact(*ref)})
