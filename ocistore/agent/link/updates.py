"""Applying the desired statuses that come over the link, and asking for the URLs of their blobs."""

import logging
import random
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import trio

from ocistore.agent.alerts import AlertLog
from ocistore.agent.jobs import Job
from ocistore.agent.overrides import set_paused
from ocistore.aos.link.envelope import Envelope, InstanceFilter, Json
from ocistore.aos.protocol.own_keys import DELTAS, SIGNATURE, WAIT, WHOLE
from ocistore.aos.update.codec import load_request
from ocistore.aos.update.request import ApplyOptions, LackingBlobsError, Request
from ocistore.daemon.tasks import work
from ocistore.errors import FormatError, IntegrityError, NoSpaceError, OcistoreError, StateError, UsageError
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.names import ItemName
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

Replies = dict[str, object]
"""The entries of `blobUrls` replies, by their digests."""

_DIGESTS_AT_ONCE = 8
_LONGEST_RETRY, _LONGEST_WAIT = 600, 900
_LASTING = FormatError, IntegrityError, NoSpaceError, StateError, UsageError
"""The errors that asking for new URLs cannot mend. A lack of space is left to the update's own, slower retries."""


class Refusal(NamedTuple):
    """The last signed status that could not be applied, and why."""

    sequence: int = 0
    reason: str = ""


class Updates:
    """The latest desired status, and the work on it. That goes on when the link drops."""

    def __init__(
        self,
        store: Store,
        tasks: trio.Nursery,
        alerts: AlertLog,
        ask: Callable[[Json], Awaitable[Envelope]],
        tell: Callable[[], None],
    ) -> None:
        """`ask` waits for a link and for the reply. `tell` is called when `refusal` has changed."""
        self._store, self._tasks, self._alerts, self._ask, self._tell = store, tasks, alerts, ask, tell
        self._status: Fields | None = None
        self._hurry, self._at_work = trio.Event(), 0
        self.refusal = Refusal()

    def take(self, status: Fields) -> None:
        """The same again only ends a wait between two tries. Another cancels the one under way."""
        self._hurry.set()
        if self._status is None or status.original != self._status.original:
            self._status = status
            self._tasks.start_soon(self._reach, status)

    def hurry(self) -> None:
        """End a wait between two tries."""
        self._hurry.set()

    def held_sequence(self) -> int:
        """That of the status which need not be sent again."""
        with suppress(FormatError):
            return (self._status.section(SIGNATURE).integer("sequence", 2**53) or 0) if self._status else 0
        return 0

    def mend(self) -> None:
        """Apply it again, with fresh URLs for what is damaged."""
        if self._status and not self._at_work:
            self._tasks.start_soon(self._reach, self._status)

    async def _reach(self, status: Fields) -> None:
        self._at_work += 1
        try:
            await self._keep_trying(status)
        except (OcistoreError, OSError) as error:
            self._alerts.tell("coreAlert", f"cannot apply the desired status: {error}")
            with suppress(FormatError):
                self.refusal = Refusal(status.section(SIGNATURE).integer("sequence", 2**53) or 0, str(error))
            self._tell()
        finally:
            self._at_work -= 1

    async def _keep_trying(self, status: Fields) -> None:
        indexes = {
            each.text("indexDigest"): ItemName(InstanceFilter.read(each).item or "", each.text("version"))
            for each in status.sections("items")
        }
        lacking, replies = await trio.to_thread.run_sync(self._what_is_known, indexes)
        wanted, failures = list(indexes), 0
        while status is self._status:
            replies |= await self._urls_of(wanted, lacking, status)
            try:
                if status is self._status:
                    await self._apply(status, replies)
                return
            except _LASTING:
                raise
            except (OcistoreError, OSError) as error:
                further = error.digests if isinstance(error, LackingBlobsError) else ()
                if not set(further) <= set(wanted):  # A stock cloud names a blob only when it is asked for it.
                    wanted = list(further)
                    continue
                log.warning("cannot apply the desired status yet: %s", error)
            wanted, failures, self._hurry = list({*indexes, *replies, *further}), failures + 1, trio.Event()
            with trio.move_on_after(min(2 ** min(failures, 10), _LONGEST_RETRY) * random.uniform(0.5, 1)):
                await self._hurry.wait()

    def _what_is_known(self, indexes: dict[str, ItemName]) -> tuple[set[str], Replies]:
        """The indexes that the store lacks; and the replies of an update under way that it has in common with this one.

        Without those, what has been downloaded for that would count as not needed, and be deleted.
        """
        catalog, replies = self._store.catalog, Replies()
        lacking = {digest for digest, name in indexes.items() if catalog.by_name(name) is None}
        if request := load_request(catalog):
            with suppress(FormatError):
                replies = _entries(Fields.parse(request.blob_urls, "the replies"))
        return lacking, replies if lacking.intersection(replies) else {}

    async def _urls_of(self, digests: list[str], lacking: Collection[str], status: Fields) -> Replies:
        replies, deadline = Replies(), trio.current_time() + _LONGEST_WAIT
        for start in range(0, len(digests), _DIGESTS_AT_ONCE):
            part = digests[start : start + _DIGESTS_AT_ONCE]
            while status is self._status:
                for_deltas = [each for each in part if each in lacking and trio.current_time() < deadline]
                reply = (
                    await self._ask(
                        {"messageType": "requestBlobUrls", "digests": part, WHOLE: True, DELTAS: for_deltas}
                    )
                ).data
                replies |= _entries(reply)
                if not (for_deltas and (wait := reply.number(WAIT))):
                    break
                await trio.sleep(min(wait, 60) * random.uniform(0.5, 1.5))
        return replies

    async def _apply(self, status: Fields, replies: Replies) -> None:
        settings = self._store.settings
        options = ApplyOptions.of(settings)._replace(ca=settings.link.ca or None)
        entries = dump_json({"items": [replies[digest] for digest in sorted(replies)]})
        if outcome := await work(
            self._store, Job.APPLY, Request(dump_json(status.original), entries, settings.link.url, options)
        ):
            log.info("a new desired status: %s", outcome)
        for node in status.sections("nodes") if status is self._status else ():
            if InstanceFilter.read(node).item == settings.node.id:
                await trio.to_thread.run_sync(set_paused, self._store.catalog, node.text("state") == "paused")


def _entries(reply: Fields) -> Replies:
    return {each.text("digest"): each.original for each in reply.sections("items")}
