"""Reading objects, wherever they are: in a pack, or plain. If one is in both places, the pack's copy counts.

Compacting and upgrading move objects while they are read. They add the new copy before they delete the old, so whoever
misses an object looks at the packs once more.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import compress

from ocistore.errors import IntegrityError
from ocistore.formats.squashfs.blocks import Cache
from ocistore.linux.files import opened
from ocistore.store.content.files import StoredFile
from ocistore.store.content.plain import PlainObjects
from ocistore.store.layout import Kind, Layout
from ocistore.store.packs.directory import Packs, Place


class Objects:
    """The objects of a store."""

    def __init__(self, layout: Layout, cache: Cache) -> None:
        self.plain, self.packs = PlainObjects(layout.directory(Kind.OBJECT)), Packs(layout, cache)

    def open(self, raw: bytes, size: int | None = None) -> "StoredFile | PackedFile":
        with suppress(IntegrityError):
            if (place := self.packs.find(raw)) is None:
                return self.plain.open(raw, size)
            if not place.pack.follow_marks_if_due():
                return PackedFile(self.packs, place, size)
        self.packs.refresh()
        if (place := self.packs.find(raw)) is None:
            return self.plain.open(raw, size)
        return PackedFile(self.packs, place, size)

    def sizes(self, raws: Collection[bytes]) -> list[int | None]:
        """The length of each; None for one that is not there."""
        names = self.packs.refresh()
        while True:
            places = zip(raws, map(self.packs.find, raws), strict=True)
            sizes = [at.pack.table.placement(at.row).size if at else self.plain.size(raw) for raw, at in places]
            if None not in sizes:
                return sizes
            earlier, names = names, self.packs.refresh()
            if names == earlier:
                return sizes

    def scan(self) -> Iterator[tuple[bytes, int]]:
        """Each object's sha256, with the bytes of disk that it takes. One that is stored twice comes twice."""
        yield from self.plain.scan()
        self.packs.refresh()
        for pack in self.packs:
            shares = zip(pack.table.digests(), pack.table.shares(), strict=True)
            yield from compress(shares, (not is_dead for is_dead in pack.dead))


class PackedFile:
    """An object in a pack, open for reading. It follows the object into another pack."""

    def __init__(self, packs: Packs, place: Place, size: int | None) -> None:
        self._packs, self._place = packs, place
        self._placement = place.pack.table.placement(place.row)
        self.size = self._placement.size
        if size not in (None, self.size):
            raise IntegrityError(f"{place.pack.path} has an object of the wrong size")

    def read(self, offset: int, size: int) -> bytes:
        while True:
            pack, row = self._place
            try:
                return pack.read(self._placement, offset, size)
            except IntegrityError:
                self._packs.refresh()
                place = self._packs.find(pack.table.digest(row))
                if place is None or place.pack.path == pack.path:
                    raise
                self._place, self._placement = place, place.pack.table.placement(place.row)

    def drop_cache(self) -> None:
        """Have the next read of its blocks come from the disk."""
        start, end = self._place.pack.table.span(self._place.row)
        with suppress(OSError), opened(self._place.pack.path) as fd:
            # The kernel drops only what lies wholly in the range, and caches in pieces of up to 2 MiB.
            start -= start % (2 << 20)
            os.posix_fadvise(fd, start, end - start + (2 << 20), os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        pass
