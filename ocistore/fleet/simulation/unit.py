"""One simulated unit."""

import random
import ssl
import time
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import trio

from ocistore.aos.link.channel import Channel
from ocistore.aos.link.contents import log_content
from ocistore.aos.link.envelope import DISCOVERY, VERSION, Envelope, time_text
from ocistore.aos.link.retries import Backoff
from ocistore.aos.link.websocket import LinkError
from ocistore.aos.protocol.own_keys import DELTAS, LOG_ENDS, OWN_STATUS, SIGNATURE, WAIT, WHOLE
from ocistore.fleet.client.session import Json
from ocistore.fleet.simulation.dialling import Dialler

_NODE = {"codename": "main"}
_PATIENCE = 10
_FAILURE = {"aosCode": 1, "exitCode": 1, "message": f"it exited with code 1{LOG_ENDS}this is a simulated failure"}


class Behaviour(Enum):
    """How a unit takes an update."""

    WELL = auto()
    SLOW = auto()
    FAILING = auto()
    OFFLINE = auto()


class World(NamedTuple):
    """What all the units of a simulation share. Times are in seconds."""

    dialler: Dialler
    architecture: str
    period: float
    update_time: float
    slow_time: float
    tally: "Tally"


@dataclass
class Tally:
    """How the units are doing, as they see it themselves."""

    online: int = 0
    told: Counter[str] = field(default_factory=Counter)
    """How many have each NAME:VERSION in their desired status."""
    problem: str = ""


class Unit:
    """A unit that has at once what its first desired status says, and takes each later one by its behaviour."""

    def __init__(self, system_id: str, context: ssl.SSLContext, behaviour: Behaviour, world: World) -> None:
        self._id, self._context, self._behaviour, self._world = system_id, context, behaviour, world
        self._desired: Json = {}
        self._running: Json = {}
        """The desired status that it has reached."""
        self._stage, self._config, self._update = "", "", trio.CancelScope()
        self._traffic, self._ram = 0, random.uniform(200e6, 600e6)

    async def live(self) -> None:
        backoff = Backoff()
        while not (self._behaviour is Behaviour.OFFLINE and self._desired):
            began = trio.current_time()
            try:
                await self._hold_link()
            except LinkError as error:
                self._world.tally.problem = str(error) or self._world.tally.problem
            await trio.sleep(backoff.after(trio.current_time() - began))

    async def _hold_link(self) -> None:
        async with self._world.dialler.dialled(self._context) as connection:
            found = await connection.post(
                DISCOVERY, {"version": VERSION, "systemId": self._id, "supportedProtocols": ["wss"]}
            )
            channel = Channel(await connection.upgrade("/ws/v7/", found["authToken"]), self._id, _PATIENCE)
            await channel.run(partial(self._handle, channel), partial(self._report, channel))

    async def _report(self, channel: Channel) -> None:
        await channel.send(self._status())
        self._world.tally.online += 1
        try:
            if self._stage == "downloading":
                channel.start(partial(self._reach, channel))
            await trio.sleep(random.uniform(0, self._world.period))
            while True:
                await channel.send(self._usage())
                await trio.sleep(self._world.period)
        finally:
            self._world.tally.online -= 1

    async def _handle(self, channel: Channel, message: Envelope) -> None:
        if message.type == "requestLog":
            content = log_content(f"{time_text(time.time())} {self._id} is simulated\n".encode())
            channel.post(message.reply("pushLog", node=_NODE, part=1, partsCount=1, content=content, status="ok"))
        elif message.type == "desiredStatus" and (status := _essence(message.data.original)) != self._desired:
            self._world.tally.told.subtract(_names(self._desired))
            self._world.tally.told.update(_names(status))
            self._running, self._desired = self._running or status, status
            self._config = message.data.section("unitConfig").text("version") or self._config
            self._stage = "downloading" if self._new_items() else ""
            channel.start(partial(self._reach, channel))

    async def _reach(self, channel: Channel) -> None:
        self._update.cancel()
        with trio.CancelScope() as self._update:
            if new := self._new_items():
                await self._download(channel, [each["indexDigest"] for each in new])
            if new and self._behaviour is Behaviour.FAILING:
                self._stage = "failed"
            else:
                self._running, self._stage = self._desired, ""
            await channel.send(self._status())
            if self._behaviour is Behaviour.OFFLINE:
                raise LinkError("")

    async def _download(self, channel: Channel, indexes: list[str]) -> None:
        """It asks for the URLs, and then only lets the time pass."""
        await channel.send(self._status())
        request: Json = {"messageType": "requestBlobUrls", "digests": indexes, WHOLE: True, DELTAS: indexes}
        while wait := reply.data.number(WAIT) if (reply := await channel.ask(request)) else 1:
            await trio.sleep(wait * random.uniform(0.5, 1.5))
        usual = self._world.slow_time if self._behaviour is Behaviour.SLOW else self._world.update_time
        await trio.sleep(usual * random.uniform(0.5, 1.5))

    def _new_items(self) -> list[Json]:
        return [each for each in self._desired.get("items", ()) if each not in self._running.get("items", ())]

    def _status(self) -> Json:
        items, failure = self._running.get("items", ()), {"errorInfo": _FAILURE} if self._stage == "failed" else {}
        versions = {each["item"]["id"]: each["version"] for each in items}
        runtime = {
            "runtimeType": "runc",
            "archInfo": {"architecture": self._world.architecture},
            "osInfo": {"os": "linux"},
        }
        return {
            "messageType": "unitStatus",
            "isDeltaInfo": False,
            "unitConfig": [{"version": self._config, "state": "installed"}] if self._config else [],
            "nodes": [{"identity": _NODE, "nodeGroupSubject": _NODE, "runtimes": [runtime], "state": "provisioned"}],
            "items": [
                *({"item": each["item"], "version": each["version"], "state": "installed"} for each in items),
                *(
                    {"item": each["item"], "version": each["version"], "state": self._stage, **failure}
                    for each in self._new_items()
                ),
            ],
            "instances": [
                {
                    "item": each["item"],
                    "subject": each["subject"],
                    "version": versions[each["item"]["id"]],
                    "instances": [
                        {"node": _NODE, "instance": n, "state": "active"} for n in range(each["numInstances"] or 1)
                    ],
                }
                for each in self._running.get("instances", ())
            ],
            "subjects": [],
            OWN_STATUS: {"heldSequence": self._desired.get("sequence", 0)},
        }

    def _usage(self) -> Json:
        self._traffic += round(random.expovariate(1 / 20_000))
        self._ram = max(100e6, self._ram * random.uniform(0.98, 1.02))
        figures = {
            "ram": round(self._ram),
            "cpu": random.randint(200, 900),
            "download": self._traffic,
            "upload": self._traffic // 3,
        }
        sample = {
            "timestamp": time_text(time.time()),
            **figures,
            "partitions": [{"name": "images", "usedSize": 150_000_000}],
        }
        instances = [
            {"item": each["item"], "subject": each["subject"], "instance": 0, "node": _NODE, "items": [sample]}
            for each in self._running.get("instances", ())
        ]
        return {"messageType": "monitoringData", "nodes": [{"node": _NODE, "items": [sample]}], "instances": instances}


def _essence(status: Json) -> Json:
    """What a unit keeps of a desired status."""
    return {"items": status["items"], "instances": status["instances"], "sequence": status[SIGNATURE]["sequence"]}


def _names(status: Json) -> list[str]:
    return [f"{each['item']['codename']}:{each['version']}" for each in status.get("items", ())]
