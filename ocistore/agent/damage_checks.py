"""Verifying the item of an instance that has failed, so that damage is mended and not taken for a bad version."""

import logging
import math
from collections.abc import Callable, Container

import trio

from ocistore.agent.jobs import Job
from ocistore.daemon.tasks import work
from ocistore.errors import OcistoreError
from ocistore.linux.processes import uptime
from ocistore.spec.names import ItemName
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_AGAIN = 3600
"""An instance that keeps crashing must not have its item hashed for ever."""


class DamageChecks:
    """The items that are being verified, one at a time, and those that have been. `tell` is called after each."""

    def __init__(self, store: Store, tasks: trio.Nursery, tell: Callable[[], None]) -> None:
        self._store, self._tasks, self._tell, self._turn = store, tasks, tell, trio.Lock()
        self._ended: dict[ItemName, float] = {}
        """When each was last verified; infinite while that is under way."""
        self._found_damaged: dict[ItemName, float] = {}

    def open(self, item: ItemName, *, has_been_healthy: bool = False) -> None:
        """What fails after it `has_been_healthy` may have been damaged since it was last verified."""
        ended = self._ended.get(item, -math.inf)
        if uptime() > ended + (self._store.settings.agent.healthy_after if has_been_healthy else _AGAIN):
            self._ended = {name: when for name, when in self._ended.items() if uptime() < when + _AGAIN}
            self._ended[item] = math.inf
            self._tasks.start_soon(self._verify, item)

    def is_damage_ruled_out(self, item: ItemName, damaged: Container[ItemName]) -> bool:
        """Whether damage cannot explain a failure, or has not been mended in time."""
        self.open(item)
        if item in damaged or item in self._found_damaged:
            return uptime() > self._found_damaged.setdefault(item, uptime()) + self._store.settings.agent.start_timeout
        return self._ended[item] < math.inf

    def suspects(self) -> set[ItemName]:
        """Those that are being verified, or whose instances have not been started again since damage was found."""
        return {item for item, ended in self._ended.items() if ended == math.inf}.union(self._found_damaged)

    def take_mended(self, damaged: Container[ItemName], known_from: float) -> list[ItemName]:
        """Those that are whole again, by a list of the damaged that was begun at `known_from`."""
        mended = [item for item, when in self._found_damaged.items() if when < known_from and item not in damaged]
        for item in mended:
            del self._found_damaged[item]
        return mended

    async def _verify(self, item: ItemName) -> None:
        async with self._turn:
            try:
                if not await work(self._store, Job.VERIFY, item, about=str(item)):
                    self._found_damaged.setdefault(item, uptime())
            except (OcistoreError, OSError) as error:
                log.error("cannot verify %s: %s", item, error)
        self._ended[item] = uptime()
        self._tell()
