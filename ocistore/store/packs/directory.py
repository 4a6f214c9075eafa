"""All the packs of a store.

Several may have one object. The newest of them decides: if it has the object as dead, no pack has it. That is the
order in which overlayfs looks too, so the kernel never finds a copy that has been punched out.
"""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import IntegrityError
from ocistore.formats.squashfs.blocks import Cache
from ocistore.linux.files import entries_of, make_directories
from ocistore.store.layout import Layout
from ocistore.store.packs.locator import Locator, encode_locator
from ocistore.store.packs.pack import Pack

_NAME = re.compile(r"[0-9]{10}-[0-9a-f]{8}\.pack")
_MOST_UNLISTED = 4
_RETRY_BROKEN = 5.0


class Place(NamedTuple):
    """An object's row in a pack."""

    pack: Pack
    row: int


class _Listing(NamedTuple):
    """The packs as they were at one moment."""

    names: frozenset[str]
    locator: Locator
    unlisted: list[str]
    """Those that the locator does not have, the newest first."""


class Packs:
    """The packs as they were when this last looked. Each is loaded when it is first needed. Threads may share it."""

    def __init__(self, layout: Layout, cache: Cache) -> None:
        self._top, self._locator_path, self._cache = layout.packs, layout.locator, cache
        self._listing = _Listing(frozenset(), Locator(), [])
        self._loaded: dict[str, Pack] = {}
        self._broken: dict[str, float] = {}
        """When each pack that cannot be read is worth another try."""

    def refresh(self) -> frozenset[str]:
        """Look again. Returns the packs' names."""
        for name, pack in list(self._loaded.items()):
            try:
                pack.follow_marks()
            except IntegrityError:
                self._loaded.pop(name, None)
        if (names := self._names()) != self._listing.names:
            self._list(names)
        return names

    def reload(self) -> None:
        """As `refresh`, but trusting nothing that has been read before."""
        self._loaded, self._broken = {}, {}
        self._list(self._names())

    def find(self, raw: bytes) -> Place | None:
        """Where a live object is."""
        place = self.newest_place(raw)
        return None if place is None or place.pack.dead[place.row] else place

    def newest_place(self, raw: bytes) -> Place | None:
        """Where an object is, or was until it died."""
        names, locator, candidates = self._listing
        if locator.names:
            candidates = sorted(names.intersection(locator.packs_with(raw)).union(candidates), reverse=True)
        for name in candidates:
            pack = self._loaded.get(name) or self._load(name)
            if pack and (row := pack.table.find(raw)) is not None:
                return Place(pack, row)
        return None

    def __iter__(self) -> Iterator[Pack]:
        """Those that can be read, the newest first."""
        names = sorted(self._listing.names, reverse=True)
        return filter(None, (self._loaded.get(name) or self._load(name) for name in names))

    def broken(self) -> list[str]:
        """The paths of those that cannot be read."""
        return sorted({f"{self._top}/{name}" for name in self._listing.names} - {pack.path for pack in self})

    def publish(self, draft: str) -> None:
        """Move a finished pack into place, as the newest. No sweep may run meanwhile."""
        number = 1 + max((int(name[:10]) for name in self._names()), default=0)
        make_directories(self._top)
        os.rename(draft, f"{self._top}/{number:010}-{os.urandom(4).hex()}.pack")

    def new_locator(self) -> bytes | None:
        """What the locator should now be, if too many packs are not in it or have gone. Empty if none is needed."""
        self._list(self._names())
        names, locator, unlisted = self._listing
        if len(names) <= _MOST_UNLISTED:
            return b"" if os.path.lexists(self._locator_path) else None
        if len(unlisted) <= _MOST_UNLISTED and len(locator.names) <= 2 * len(names):
            return None
        return encode_locator({os.path.basename(pack.path): pack.table for pack in self})

    def _names(self) -> frozenset[str]:
        return frozenset(entry.name for entry in entries_of(self._top) if _NAME.fullmatch(entry.name))

    def _list(self, names: frozenset[str]) -> None:
        locator = Locator()
        if len(names) > _MOST_UNLISTED:
            with suppress(OSError), open(self._locator_path, "rb") as file:
                locator = Locator(file.read())
        self._listing = _Listing(names, locator, sorted(names.difference(locator.names), reverse=True))

    def _load(self, name: str) -> Pack | None:
        if time.monotonic() < self._broken.get(name, 0):
            return None
        try:
            pack = self._loaded[name] = Pack(f"{self._top}/{name}", self._cache)
        except IntegrityError:
            self._broken[name] = time.monotonic() + _RETRY_BROKEN
            return None
        return pack
