"""A whole simulation: enrolling its units, running them, and deleting them again."""

import random
import resource
import signal
import ssl
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import trio
from cryptography.hazmat.primitives.asymmetric import ec

from ocistore.aos.link.websocket import LinkError
from ocistore.crypto.requests import key_pem, request_for, without_root
from ocistore.errors import NotFoundError, OcistoreError, StateError, UsageError
from ocistore.fleet import limits
from ocistore.fleet.client.session import Session
from ocistore.fleet.crowds import tune_for_many_connections
from ocistore.fleet.directory import Address
from ocistore.fleet.simulation.dialling import Dialler
from ocistore.fleet.simulation.unit import Behaviour, Tally, Unit, World
from ocistore.registry.tls import load_identity

SET = "simulated"
_ENROLLERS = 8


class SimulationOptions(NamedTuple):
    """The flags of `fleet simulate`."""

    units: int
    prefix: str
    slow: float
    offline: float
    failing: float
    seed: int
    architecture: str
    period: float
    update_time: float
    slow_time: float
    duration: float | None
    keep: bool

    def behaviours(self) -> dict[str, Behaviour]:
        """By the units' ids. The same seed gives the same."""
        if self.slow + self.offline + self.failing > 1 + 1e-9:
            raise UsageError("the shares of slow, offline and failing units are more than 1 together")
        shares = {Behaviour.SLOW: self.slow, Behaviour.OFFLINE: self.offline, Behaviour.FAILING: self.failing}
        drawn = [behaviour for behaviour, share in shares.items() for _ in range(round(share * self.units))]
        drawn = (drawn + [Behaviour.WELL] * self.units)[: self.units]
        random.Random(self.seed).shuffle(drawn)
        return {f"{self.prefix}-{number:05}": behaviour for number, behaviour in enumerate(drawn, 1)}


class Summary(NamedTuple):
    """How a simulation stood when it ended."""

    units: int
    online: int
    told: dict[str, int]


def simulate(session: Session, options: SimulationOptions) -> Summary:
    """Until its duration has passed, or SIGTERM or SIGINT."""
    behaviours, most = options.behaviours(), resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if options.units + 100 > most:
        raise UsageError(f"each unit needs a socket, and this process may have {most:,} files; raise `ulimit -n`")
    if options.period < 0.1:
        raise UsageError("--period must be at least 100ms")
    dialler = Dialler(Address(session.url.host, session.url.port or 443))
    world = World(dialler, options.architecture, options.period, options.update_time, options.slow_time, Tally())
    tune_for_many_connections()
    _make_room(session, options.prefix)
    token = session.post("tokens", uses=options.units, unit_sets=[SET])
    try:
        return trio.run(_run, session, world, behaviours, token["token"], options.duration)
    finally:
        try:
            with suppress(NotFoundError):
                session.delete("tokens", token["id"])
            if not options.keep:
                _delete_units(session, options.prefix)
        except OcistoreError as error:
            session.progress.note(f"the simulated units are left, until the next simulation: {error}")


def _make_room(session: Session, prefix: str) -> None:
    try:
        simulated = session.get("unit-sets", SET)["units_count"]
    except NotFoundError:
        simulated = session.post("unit-sets", title=SET)["units_count"]
    if session.get("unit-sets", "all")["units_count"] > simulated:
        session.progress.note("this fleet has real units, and the simulated ones count in any campaign for `all`")
    if _own_units(session, prefix, online_status="Online"):
        raise StateError(f"a simulation with the prefix {prefix} is running; give this one another --prefix")
    _delete_units(session, prefix)


def _own_units(session: Session, prefix: str, **query: Any) -> list[str]:
    """Only those of its own set, with its own prefix."""
    found = (each["system_uid"] for each in session.every("units", unit_set=SET, search=f"{prefix}-", **query))
    return [each for each in found if each.rpartition("-")[0] == prefix]


def _delete_units(session: Session, prefix: str) -> None:
    own = _own_units(session, prefix)
    for start in range(0, len(own), limits.PAGE_SIZE):
        session.delete("units", system_uids=own[start : start + limits.PAGE_SIZE])


async def _run(
    session: Session, world: World, behaviours: dict[str, Behaviour], token: str, duration: float | None
) -> Summary:
    waiting, failures, tally = iter(behaviours.items()), list[LinkError](), world.tally

    async def enrol() -> None:
        try:
            await _enrol_and_start(session, world, waiting, token, tasks)
        except LinkError as error:
            failures.append(error)
            ending.cancel()

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as tasks:
            with trio.move_on_after(float("inf") if duration is None else duration) as ending:
                for _ in range(_ENROLLERS):
                    tasks.start_soon(enrol)
                tasks.start_soon(_narrate, session, tally, len(behaviours))
                await anext(signals)
            summary = Summary(len(behaviours), tally.online, dict(+tally.told))
            tasks.cancel_scope.cancel()
    if failures:
        raise OcistoreError(f"cannot enrol the units: {failures[0]}")
    return summary


async def _enrol_and_start(
    session: Session, world: World, waiting: Iterator[tuple[str, Behaviour]], token: str, tasks: trio.Nursery
) -> None:
    """Their keys are on a curve, since making thousands of RSA keys would take many minutes."""
    async with world.dialler.dialled(_context(session)) as connection:
        for system_id, behaviour in waiting:
            request = request_for(key := ec.generate_private_key(ec.SECP256R1()), system_id)
            body = {"system_uid": system_id, "online_public_csr": request, "offline_public_csr": request}
            reply = await connection.post("/api/v11/units/provisioning/", body, {"Authorization": f"Token {token}"})
            load_identity(context := _context(session), key_pem(key) + without_root(reply["online_certificate"]))
            tasks.start_soon(Unit(system_id, context, behaviour, world).live)


def _context(session: Session) -> ssl.SSLContext:
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)).load_verify_locations(cadata=session.ca)
    return context


async def _narrate(session: Session, tally: Tally, count: int) -> None:
    """A line for each second in which something has changed."""
    last = ""
    while True:
        await trio.sleep(1)
        parts = [
            f"{tally.online} of {count} online",
            *(f"{n} told of {name}" for name, n in sorted((+tally.told).items())),
        ]
        problem, tally.problem = tally.problem and f" ({tally.problem})", ""
        if (line := ", ".join(parts)) != last:
            session.progress.note((last := line) + problem)
