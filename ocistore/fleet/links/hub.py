"""The links that this server has: discovery, opening one, and waking those that have something to send."""

import random
import time
from contextlib import suppress
from functools import partial

import trio
from sqlalchemy import Connection, func, select

from ocistore.aos.link.envelope import VERSION
from ocistore.aos.link.websocket import LinkError, RefusedError
from ocistore.errors import quoted
from ocistore.fleet import limits
from ocistore.fleet.database.connection import UnavailableError
from ocistore.fleet.database.tables import units
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links.blob_urls import BlobUrls
from ocistore.fleet.links.desired import StatusMaker
from ocistore.fleet.links.link import Link
from ocistore.fleet.links.news import News, due_for_renewal, take_news
from ocistore.fleet.records.progress import awaiting_a_sign
from ocistore.fleet.records.rows import BATCH, batched, change_each
from ocistore.fleet.records.units import mark_offline
from ocistore.fleet.web.authentication import Authenticator
from ocistore.fleet.web.http import Hangup, Refusal, Request, Response
from ocistore.fleet.web.rates import Rates
from ocistore.spec.fields import Fields

SOCKET = "/ws/v7/"
_PING_AGAIN = 5


class Hub:
    """The open links, by their units' ids. A unit has one: its newest."""

    def __init__(self, fleet: Fleet, gate: Authenticator) -> None:
        self._fleet, self._gate = fleet, gate
        self._messages, self._bytes = Rates(*limits.MESSAGES), Rates(*limits.MESSAGE_BYTES)
        self._desired, self._blob_urls, self._may_have_news = StatusMaker(fleet), BlobUrls(fleet), trio.Event()
        self._signer = trio.CapacityLimiter(1)  # Downloads may have taken all of the usual threads.
        self._links: dict[str, Link] = {}
        self._pinged: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._links)

    async def discover(self, request: Request) -> Response:
        """A unit is known by its certificate, which it shows again for its link. So the token is only for form."""
        unit, _ = await self._gate.unit(request)
        fields = Fields.parse(await request.body(limits.HEAD_SIZE), "the request")
        if fields.text("systemId") != unit.system_uid:
            raise Refusal(403, f"the certificate is that of the unit {quoted(unit.system_uid)}")
        if fields.integer("version") != VERSION:
            raise fields.error("version", f"must be {VERSION}")
        reply = {
            "version": VERSION,
            "systemId": unit.system_uid,
            "connectionInfo": [f"wss://{self._fleet.address}{SOCKET}"],
            "authToken": unit.id,
            "nextRequestDelay": random.randint(1000, 10_000),  # A stock unit has no jitter of its own.
            "errorCode": 0,
        }
        return Response.of_json(200, reply)

    async def connect(self, request: Request) -> Response:
        unit, certificate = await self._gate.unit(request)
        socket = await request.connection.upgrade(request)
        if earlier := self._links.get(unit.id):
            earlier.channel.end(RefusedError("the unit has opened another link"))
        link = self._links[unit.id] = Link(
            self._fleet, self._blob_urls, unit, certificate, socket, (self._messages[unit.id], self._bytes[unit.id])
        )
        try:
            await link.run()
        finally:
            if self._links.get(unit.id) is link:
                del self._links[unit.id]
        with suppress(UnavailableError):  # Then `look_after` does it.
            is_it, seen = (units.c.id == unit.id, units.c.link_id == link.id), link.last_seen
            await self._fleet.database.write(lambda db: mark_offline(db, *is_it, last_seen=seen), can_wait=True)
        raise Hangup

    def look_for_news(self) -> None:
        self._may_have_news.set()

    async def deliver(self) -> None:
        """Hand the links their news, once there may be any."""
        await self._may_have_news.wait()
        self._may_have_news = trio.Event()
        found = await self._fleet.database.write(lambda db: take_news(db, self._fleet.server_id))
        if len(found) == BATCH:
            self.look_for_news()
        links = [
            (link, each) for each in found if (link := self._links.get(each.unit.id)) and link.id == each.unit.link_id
        ]
        if links:
            await trio.to_thread.run_sync(
                self._sign_and_tell, links, trio.lowlevel.current_trio_token(), limiter=self._signer
            )

    def _sign_and_tell(self, links: list[tuple[Link, News]], token: trio.lowlevel.TrioToken) -> None:
        """Signing takes most of a phase's start, and so goes on beside the event loop."""
        for link, news in links:
            status = None if link.has_sent(news.unit.sequence) else self._desired.status(news.unit)
            token.run_sync_soon(link.tell, news._replace(status=status))

    async def renew_those_due(self) -> None:
        for unit_id in await self._fleet.database.read(
            lambda db: due_for_renewal(db, self._fleet.server_id, time.time())
        ):
            if (link := self._links.get(unit_id)) and link.is_online:
                link.renew()

    async def ping_due_units(self) -> None:
        """Ping the units whose success needs only a sign of life, and record those that have given one."""
        awaited = await self._fleet.database.read(lambda db: awaiting_a_sign(db, self._fleet.server_id, time.time()))
        links, now = {key: self._links[key] for key in awaited if key in self._links}, trio.current_time()
        self._pinged = {key: self._pinged.get(key, -_PING_AGAIN) for key in links}
        seen = [{"row_id": key, "last_seen": link.last_seen} for key, link in links.items()]
        for key, link in links.items():
            if now > self._pinged[key] + _PING_AGAIN:
                self._pinged[key] = now
                link.channel.start(link.channel.socket.ping)

        if seen:
            await self._fleet.database.write(lambda db: change_each(db, units, seen))

    async def look_after(self) -> None:
        """End the links of units that have been deleted, and mark offline those that have no link here."""
        online = {link.id: link for link in self._links.values() if link.is_online}
        is_ours = units.c.server_id == self._fleet.server_id

        def recorded(db: Connection) -> set[str]:
            is_even = db.scalar(select(func.count()).select_from(units).where(is_ours)) == len(online)
            return set(online if is_even else db.scalars(select(units.c.link_id).where(is_ours)))

        link_ids = await self._fleet.database.read(recorded)
        for link_id in online.keys() - link_ids:
            online[link_id].channel.end(LinkError("the unit has been deleted, or has a link elsewhere"))
        for part in batched(link_ids - {link.id for link in self._links.values()}):
            await self._fleet.database.write(partial(_mark_lost, part))


def _mark_lost(link_ids: list[str], db: Connection) -> None:
    mark_offline(db, units.c.link_id.in_(link_ids))
