"""Protocol 7 over a WebSocket: each message is acknowledged, and is sent again until it is."""

import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NoReturn

import trio

from ocistore.aos.link.envelope import Envelope, Json, frame_of, new_id
from ocistore.aos.link.websocket import GOING_AWAY, LinkError, RefusedError, WebSocket
from ocistore.errors import FormatError, OcistoreError, quoted

log = logging.getLogger("ocistore")

_TRIES = 4
_SLOWEST = 2000
"""The bytes a second that a message is given time for, beyond the usual wait for its answer."""
_IDLE, _SILENT = 6, 3
"""In waits for an answer: after how long a quiet link is pinged, and how long it may then stay silent."""
_MOST_POSTED = 256


class Channel:
    """One link, from its opening to its end. Nothing that is under way on it outlives it."""

    def __init__(
        self, socket: WebSocket, system_id: str, patience: float, busy_for: Callable[[], float] = lambda: 0
    ) -> None:
        """`patience` is how long an acknowledgement may take. `busy_for` gives the seconds to put any message off."""
        self._busy_for = busy_for
        self.socket, self.system_id, self.patience = socket, system_id, patience
        self._answers: dict[str, trio.MemorySendChannel[Envelope]] = {}
        """Where an acknowledgement goes, by its txn, and a reply, by its correlationId."""
        self._seen: deque[str] = deque(maxlen=32)
        self._tasks: trio.Nursery | None = None
        self._failure, self._posted, self._created_at = LinkError("the link has ended"), 0, 0.0

    async def run(
        self,
        handle: Callable[[Envelope], Awaitable[None]],
        *tasks: Callable[[], Awaitable[None]],
        admit: Callable[[bytes], float] = lambda _frame: 0,
    ) -> NoReturn:
        """Take messages, beside the `tasks`, until the link ends. That raises LinkError.

        `handle` must not wait for an answer, since the next message is read only after it. `admit` gives the seconds
        for which a message must be put off.
        """
        try:
            async with trio.open_nursery() as self._tasks:
                for task in (lambda: self._take_messages(handle, admit), self._keep_alive, *tasks):
                    self.start(task)
        finally:
            code = self._failure.code if isinstance(self._failure, RefusedError) else GOING_AWAY
            await self.socket.close(code, str(self._failure) if isinstance(self._failure, RefusedError) else "")
        raise self._failure

    @property
    def has_ended(self) -> bool:
        return self._tasks is not None and self._tasks.cancel_scope.cancel_called

    def start(self, task: Callable[[], Awaitable[None]]) -> None:
        """Run a task for as long as the link lasts. A failure of it ends the link."""

        async def run() -> None:
            try:
                await task()
            except (OcistoreError, OSError) as error:
                self.end(error if isinstance(error, LinkError) else LinkError(str(error)))

        assert self._tasks is not None
        if not self.has_ended:
            self._tasks.start_soon(run)

    def end(self, why: LinkError) -> None:
        if self._tasks and not self.has_ended:
            self._failure = why
            self._tasks.cancel_scope.cancel()

    def post(self, data: Json) -> None:
        """Send a message, and do not wait."""

        async def send() -> None:
            await self.send(data)
            self._posted -= 1

        self._posted += 1
        if self._posted > _MOST_POSTED:
            raise RefusedError(f"more than {_MOST_POSTED} messages have not been acknowledged")
        self.start(send)

    async def send(self, data: Json) -> None:
        """Returns once the message is acknowledged. A nack puts it off, and uses up no try."""
        self._created_at = max(time.time(), self._created_at + 1e-6)  # The other end orders messages by it.
        frame, tries = frame_of(self.system_id, txn := new_id(), self._created_at, data), 0
        self._answers[txn], answers = trio.open_memory_channel[Envelope](_TRIES)
        try:
            while tries < _TRIES:
                await self.socket.send(frame)
                if (answer := await _next(answers, self.patience + len(frame) / _SLOWEST)) is None:
                    tries += 1
                elif answer.type == "ack":
                    return
                else:
                    delay = answer.data.lenient(answer.data.number, "retryAfter")
                    await trio.sleep(min(max(500 if delay is None else delay, 10) / 1000, 600))
        finally:
            del self._answers[txn]
        raise LinkError(f"no {data['messageType']} is acknowledged")

    async def ask(self, data: Json) -> Envelope | None:
        """Send a request, and return its reply; None if that does not come in time."""
        self._answers[key := new_id()], replies = trio.open_memory_channel[Envelope](1)
        try:
            await self.send(data | {"correlationId": key})
            return await _next(replies, _SILENT * self.patience)
        finally:
            del self._answers[key]

    async def _take_messages(
        self, handle: Callable[[Envelope], Awaitable[None]], admit: Callable[[bytes], float]
    ) -> None:
        while True:
            await trio.sleep(await self._take_frame(await self.socket.receive(), handle, admit))

    async def _take_frame(
        self, frame: bytes, handle: Callable[[Envelope], Awaitable[None]], admit: Callable[[bytes], float]
    ) -> float:
        """Returns for how long the next must wait. Nothing of this one stays in memory meanwhile."""
        delay = admit(frame)
        try:
            message = Envelope.parse(frame)
        except FormatError as error:
            log.debug("a message on the link of %s is passed over: %s", self.system_id, error)
        else:
            await self._take(message, handle, delay)
        return delay

    async def _take(self, message: Envelope, handle: Callable[[Envelope], Awaitable[None]], delay: float) -> None:
        if message.system_id != self.system_id:
            raise RefusedError(f"a message is for the unit {quoted(message.system_id, 40)}, which this is not")
        if message.type in ("ack", "nack"):
            self._pass_on(message.txn, message)
        elif message.txn and (delay := delay or (0 if message.txn in self._seen else self._busy_for())):
            await self._answer(message, {"messageType": "nack", "retryAfter": round(1000 * delay) + 100})
        elif not delay:
            if message.txn not in self._seen and not self._pass_on(message.correlation_id, message):
                await handle(message)
            if message.txn:
                self._seen.append(message.txn)
                await self._answer(message, {"messageType": "ack"})

    def _pass_on(self, key: str, message: Envelope) -> bool:
        if (waiting := self._answers.get(key)) is None:
            return False
        if waiting.statistics().current_buffer_used < waiting.statistics().max_buffer_size:
            waiting.send_nowait(message)
        return True

    async def _answer(self, message: Envelope, data: Json) -> None:
        await self.socket.send(frame_of(self.system_id, message.txn, time.time(), data))

    async def _keep_alive(self) -> None:
        while True:
            heard_at = self.socket.heard_at
            await trio.sleep_until(heard_at + _IDLE * self.patience)
            if self.socket.heard_at == heard_at:
                await self.socket.ping()
                await trio.sleep(_SILENT * self.patience)
                if self.socket.heard_at == heard_at:
                    raise LinkError("the other end has gone silent")


async def _next(answers: trio.MemoryReceiveChannel[Envelope], seconds: float) -> Envelope | None:
    with trio.move_on_after(seconds):
        return await answers.receive()
    return None
