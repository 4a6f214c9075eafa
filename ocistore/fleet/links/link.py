"""One unit's link: what is done with each of its messages, and what it is sent."""

import logging
import random
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import trio
from cryptography import x509
from sqlalchemy import Connection, bindparam, select, update

from ocistore.aos.link.channel import Channel
from ocistore.aos.link.contents import state_fields
from ocistore.aos.link.envelope import Envelope, InstanceFilter, Json, new_id
from ocistore.aos.link.websocket import LinkError, RefusedError, WebSocket
from ocistore.aos.protocol.own_keys import OWN_STATUS
from ocistore.errors import OcistoreError
from ocistore.fleet import limits
from ocistore.fleet.database.connection import UnavailableError
from ocistore.fleet.database.tables import states, units
from ocistore.fleet.documents import Report
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links import telemetry
from ocistore.fleet.links.blob_urls import BlobUrls
from ocistore.fleet.links.news import News
from ocistore.fleet.links.renewal import Renewal
from ocistore.fleet.links.statuses import merged
from ocistore.fleet.records.rows import Row, change, cut
from ocistore.fleet.records.units import note_certificate
from ocistore.fleet.web.rates import Rate
from ocistore.spec.limits import check

log = logging.getLogger("ocistore")

T = TypeVar("T")
Handler = Callable[[Connection, Row, Envelope, float], Json | None]
"""What takes a message in a transaction, and may give a reply."""

_PATIENCE = 10
_REORDERING = 600
"""A status that is older than the last by more than this comes of a clock that has been set back."""

_UNIT = select(units).where(units.c.id == bindparam("id"))


class Link:
    """The link of a unit, which is online from its first full status on.

    With a certificate that has expired it never is, and can only renew that.
    """

    def __init__(
        self,
        fleet: Fleet,
        blob_urls: BlobUrls,
        unit: Row,
        certificate: x509.Certificate,
        socket: WebSocket,
        rates: tuple[Rate, Rate],
    ) -> None:
        """`rates` are of its messages, and of their bytes."""
        self._fleet, self._unit_id, self._certificate, self._rates = fleet, unit.id, certificate, rates
        self.id = new_id()
        self.channel = Channel(socket, unit.system_uid, _PATIENCE, self._busy_for)
        self.is_online = False
        self._is_expired = certificate.not_valid_after_utc.timestamp() < time.time()
        self._blob_urls, self._renewal, self._node, self._status_time = blob_urls, Renewal(fleet), "", 0.0
        self._news: News | None = None
        self._is_sending = self._is_renewing = False
        self._sent: dict[str, object] = {}
        """What this link has been sent: the sequence, the variables, each state and each request for a log."""

    @property
    def last_seen(self) -> float:
        return time.time() - (trio.current_time() - self.channel.socket.heard_at)

    async def run(self) -> None:
        try:
            await self.channel.run(self._handle, admit=self._admit)
        except LinkError as error:
            log.log(
                logging.WARNING if isinstance(error, RefusedError) else logging.DEBUG,
                "%s: %s",
                self.channel.system_id,
                error,
            )

    def has_sent(self, sequence: int) -> bool:
        return self._sent.get("sequence") == sequence

    def tell(self, news: News) -> None:
        """It takes the place of any that is still waiting."""
        self._news = news
        if not self._is_sending:
            self._is_sending = True
            self.channel.start(self._send_news)

    def renew(self) -> None:
        if not self._is_renewing:
            self._is_renewing = True
            self.channel.start(self._start_renewal)

    def _busy_for(self) -> float:
        """A message that only waited would be sent again, and at last its link given up. A nack uses up no try."""
        return random.uniform(5, 25) if self._fleet.database.waiting_writes > limits.WAITING_MESSAGES else 0

    def _admit(self, frame: bytes) -> float:
        cost = min(len(frame) + limits.OBJECT_COST * frame.count(b"{"), limits.MESSAGE_BYTES[1])
        return self._rates[0].delay() or self._rates[1].delay(cost)

    async def _handle(self, message: Envelope) -> None:
        """Take one message of the unit's.

        One that cannot be taken is acknowledged all the same, or it would come for ever. It leaves an alert.
        """
        if (handler := self._handler_of(message.type)) is None:
            return
        try:
            check(_objects_in(message.data.original), limits.MESSAGE_OBJECTS, "the number of its objects")
            if reply := await self._write(lambda db, unit, now: handler(db, unit, message, now)):
                self.channel.post(reply)
        except LinkError:
            raise
        except OcistoreError as error:
            alert: Json = {"tag": "coreAlert", "message": cut(f"the server has refused a {message.type}: {error}")}
            await self._write(lambda db, unit, now: telemetry.add_alerts(db, unit, [alert], now))
            return
        if message.type == "unitStatus":
            self._fleet.database.ring()
            if not self.is_online and not message.data.flag("isDeltaInfo"):
                self.is_online = not self._is_expired
                if self._is_expired:
                    self.renew()
        elif message.type == "installUnitCertificatesConfirmation" and self._is_expired:
            self.channel.start(self._end_for_renewal)

    def _handler_of(self, message_type: str) -> Handler | None:
        always: dict[str, Handler] = {
            "unitStatus": self._take_status,
            "issueUnitCertificates": self._renewal.issue,
            "installUnitCertificatesConfirmation": self._renewal.confirm,
        }
        others: dict[str, Handler] = {
            "requestBlobUrls": self._blob_urls.reply,
            "alerts": telemetry.take_alerts,
            "monitoringData": partial(telemetry.take_monitoring, self._fleet.start.keep_monitoring),
            "pushLog": telemetry.take_log,
            "overrideEnvVarsStatus": telemetry.take_variable_statuses,
            "newState": telemetry.take_state,
            "stateRequest": telemetry.give_state,
        }
        return (always if self._is_expired else always | others).get(message_type)

    def _take_status(self, db: Connection, unit: Row, message: Envelope, now: float) -> None:
        """A stock unit's queue outlives a link, and its threads may send an old status after a newer one."""
        is_first = not self.is_online and not message.data.flag("isDeltaInfo")
        if not is_first and 0 < self._status_time - (message.created_at or self._status_time) < _REORDERING:
            return
        report = merged(Report.load(unit.report), message.data)
        self._status_time, self._node = message.created_at or 0, report.nodes[0].id if report.nodes else self._node
        if self._is_expired:
            return
        change(db, units, unit.id, report=report.dump(), last_seen=now, is_stale=True)
        if is_first:
            note_certificate(db, unit, self._certificate)
            self._sent["sequence"] = message.data.section(OWN_STATUS).integer("heldSequence", 2**53) or None
            change(db, units, unit.id, server_id=self._fleet.server_id, link_id=self.id, has_news=True)

    async def _end_for_renewal(self) -> None:
        await trio.sleep(0.2)  # For the acknowledgement.
        raise LinkError("it is to come back with its new certificate")

    async def _send_news(self) -> None:
        """One message at a time, so that no desired status overtakes another."""
        try:
            while news := self._news:
                self._news = None
                await self._send(news)
        finally:
            self._is_sending = False

    async def _send(self, news: News) -> None:
        unit, send = news.unit, self.channel.send
        if unit.variables is not None and self._is_new("variables", unit.variables):
            await send({"messageType": "overrideEnvVars", "items": [each["entry"] for each in unit.variables]})
        if news.status and self._is_new("sequence", unit.sequence):
            await send(news.status)
        for state in news.states:
            instance = InstanceFilter(state.item_id, state.subject_id, state.instance)
            if self._is_new(str(instance), state.updated_at):
                await send({"messageType": "updateState", **instance.to_json(), **state_fields(state.content)})
                await self._write(partial(_mark_sent, state))
        for request in news.log_requests:
            if self._is_new(request.id, True):
                await send({"messageType": "requestLog", "correlationId": request.id, **request.request})

    async def _start_renewal(self) -> None:
        notification = await self._write(lambda db, unit, now: self._renewal.notification(db, unit, self._node, now))
        await self.channel.send(notification)
        self._is_renewing = False

    def _is_new(self, key: str, value: object) -> bool:
        is_new, self._sent[key] = self._sent.get(key) != value, value
        return is_new

    async def _write(self, work: Callable[[Connection, Row, float], T]) -> T:
        def with_unit(db: Connection) -> T:
            if (unit := db.execute(_UNIT, {"id": self._unit_id}).first()) is None:
                raise RefusedError("the unit has been deleted")
            return work(db, unit, time.time())

        try:
            return await self._fleet.database.write(with_unit, can_wait=True)
        except UnavailableError as error:  # With no acknowledgement the unit sends it again, on its next link.
            raise LinkError(str(error)) from None


def _objects_in(document: object) -> int:
    """Counting ends just past the limit."""
    count, pending = 0, [document]
    while pending and count <= limits.MESSAGE_OBJECTS:
        if isinstance(value := pending.pop(), dict | list):
            count += isinstance(value, dict)
            pending += value.values() if isinstance(value, dict) else value
    return count


def _mark_sent(state: Row, db: Connection, _unit: Row, _now: float) -> None:
    """Unless an operator has put another there meanwhile."""
    key = {each.name: getattr(state, each.name) for each in (*states.primary_key, states.c.updated_at)}
    db.execute(update(states).filter_by(**key).values(is_to_send=False))
