"""Where an object's bytes are. No other module knows, so another way to keep them would change only this one.

An object is a plain file, `objects/<2>/<62>`. The first byte of its sha256 is its *shard*, and names its directory.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ocistore.linux.files import entries_of
from ocistore.store.content.files import Directory, NewFiles, scan

_SHARD_NAMES = {f"{shard:02x}" for shard in range(256)}


class Objects(Directory):
    """The objects of a store."""

    def scan(self) -> Iterator[tuple[bytes, int]]:
        for name in self._shard_names():
            yield from scan(f"{self._top}/{name}", name)

    def trim(self) -> int:
        taken = 0
        for name in self._shard_names():
            try:
                os.rmdir(f"{self._top}/{name}")
            except OSError:  # It is not empty.
                taken += os.stat(f"{self._top}/{name}").st_blocks * 512
        return taken

    def overlay_layers(self) -> list[str]:
        """The data-only layers in which overlayfs finds the objects."""
        return [self._top]

    def redirect(self, raw: bytes) -> bytes:
        """An object's path within those layers."""
        return _within(raw).encode()

    def _shard_names(self) -> list[str]:
        return [entry.name for entry in entries_of(self._top) if entry.name in _SHARD_NAMES and entry.is_dir()]

    def _path(self, raw: bytes) -> str:
        return self._top + _within(raw)


class Placement:
    """What adding objects to a store takes beyond their own blocks. A dry run needs to know that too."""

    def __init__(self, stored: Objects) -> None:
        self._old_shards = {int(name, 16) for name in stored._shard_names()}
        self.new_shards: set[int] = set()

    def may_be_stored(self, raw: bytes) -> bool:
        """False where that is known with no system call, as for every object of a new store."""
        return raw[0] in self._old_shards

    def add(self, raw: bytes) -> int:
        """Make a place for an object. Returns how many new directories that takes."""
        if raw[0] in self._old_shards or raw[0] in self.new_shards:
            return 0
        self.new_shards.add(raw[0])
        return 1


class NewObjects(NewFiles):
    """The objects that a transaction has written. A shard that the store lacks is filled here, and moved whole."""

    def __init__(self, staging: str, destination: Objects, placement: Placement) -> None:
        super().__init__(staging, "object-", destination)
        self._placement = placement
        self._made: set[int] = set()

    def create(self, raw: bytes) -> int:
        self._make_shard(raw[0])
        return super().create(raw)

    def adopt(self, draft: str, raw: bytes) -> None:
        self._make_shard(raw[0])
        super().adopt(draft, raw)

    def publish(self, raws: Iterable[bytes]) -> None:
        moved = set()
        for shard in self._made:
            with suppress(OSError):  # Another import has made it meanwhile.
                os.rename(f"{self._top}/{shard:02x}", f"{self._destination._top}/{shard:02x}")
                moved.add(shard)
        super().publish(raw for raw in raws if raw[0] not in moved)

    def _make_shard(self, shard: int) -> None:
        if shard not in self._made and shard in self._placement.new_shards:
            os.mkdir(f"{self._top}/{shard:02x}")
            self._made.add(shard)

    def _path(self, raw: bytes) -> str:
        return self._top + _within(raw) if raw[0] in self._made else super()._path(raw)


def _within(raw: bytes) -> str:
    name = raw.hex()
    return f"/{name[:2]}/{name[2:]}"
