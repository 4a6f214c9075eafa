"""Plain objects: files of their own, as `objects/<2>/<62>`. The first byte of a sha256 is its *shard*."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ocistore.linux.files import entries_of
from ocistore.store.content.files import Directory, NewFiles, scan

SHARD_NAMES = {f"{shard:02x}" for shard in range(256)}


class PlainObjects(Directory):
    """The plain objects of a store."""

    def scan(self) -> Iterator[tuple[bytes, int]]:
        for name in self._shard_names():
            yield from scan(f"{self._top}/{name}", name)

    def is_empty(self) -> bool:
        return not self._shard_names()

    def trim(self) -> int:
        taken = 0
        for name in self._shard_names():
            try:
                os.rmdir(f"{self._top}/{name}")
            except OSError:  # It is not empty.
                taken += os.stat(f"{self._top}/{name}").st_blocks * 512
        return taken

    def _shard_names(self) -> list[str]:
        return [entry.name for entry in entries_of(self._top) if entry.name in SHARD_NAMES and entry.is_dir()]

    def _path(self, raw: bytes) -> str:
        return self._top + object_path(raw)


class Shards:
    """What adding plain objects to a store takes beyond their own blocks. A dry run needs to know that too."""

    def __init__(self, stored: PlainObjects) -> None:
        self._old_shards = {int(name, 16) for name in stored._shard_names()}
        self.new_shards: set[int] = set()

    def may_have(self, raw: bytes) -> bool:
        return raw[0] in self._old_shards

    def add(self, raw: bytes) -> int:
        """Make a place for an object. Returns how many new directories that takes."""
        if raw[0] in self._old_shards or raw[0] in self.new_shards:
            return 0
        self.new_shards.add(raw[0])
        return 1


class NewObjects(NewFiles):
    """The plain objects that a transaction has written. A new shard is filled here, and moved whole."""

    def __init__(self, staging: str, destination: PlainObjects, shards: Shards) -> None:
        super().__init__(staging, "object-", destination)
        self._shards = shards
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
        if shard not in self._made and shard in self._shards.new_shards:
            os.mkdir(f"{self._top}/{shard:02x}")
            self._made.add(shard)

    def _path(self, raw: bytes) -> str:
        return self._top + object_path(raw) if raw[0] in self._made else super()._path(raw)


def object_path(raw: bytes) -> str:
    """Within `objects/`, and within a pack."""
    name = raw.hex()
    return f"/{name[:2]}/{name[2:]}"


def objects_named_in(data: bytes) -> set[bytes]:
    """Those whose paths stand anywhere in it."""
    return {bytes.fromhex(b"".join(parts).decode()) for parts in re.findall(rb"/([0-9a-f]{2})/([0-9a-f]{62})", data)}
