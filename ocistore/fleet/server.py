"""`fleet serve`: the server's process. It keeps nothing but its connections, so it may be killed at any time."""

import fcntl
import logging
import os
import resource
import shutil
import signal
import socket
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import trio

from ocistore.aos.link.envelope import new_id
from ocistore.daemon.tasks import repeat
from ocistore.errors import StateError, UsageError
from ocistore.fleet.application import Application
from ocistore.fleet.authorities import Authorities
from ocistore.fleet.building.queue import run_next
from ocistore.fleet.database.connection import UnavailableError
from ocistore.fleet.database.migrations import RESTORED, fact
from ocistore.fleet.database.tables import units
from ocistore.fleet.directory import PORT, Address, FleetDirectory, Start
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links.hub import Hub
from ocistore.fleet.records.jobs import Kind
from ocistore.fleet.records.planning import replan
from ocistore.fleet.records.progress import advance
from ocistore.fleet.records.units import mark_offline
from ocistore.fleet.upkeep import Certificates, clear_away
from ocistore.fleet.web.listener import listening_socket, serve_port, server_context
from ocistore.linux.files import make_directories, opened
from ocistore.registry.proxies import is_loopback

log = logging.getLogger("ocistore")

_TICK = 0.25
_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP


def serve(
    directory: FleetDirectory, ready: Callable[[], None], *, host: str | None, listen: str | None, **flags: Any
) -> None:
    """Until SIGTERM, SIGINT or SIGHUP. The first start makes all that it needs. A flag that is None stays as it was."""
    last = directory.last_start()
    start = last._replace(id=last.id or new_id(), **{key: value for key, value in flags.items() if value is not None})
    if start.blob_url and not start.blob_url.startswith(("http://", "https://")):
        raise UsageError("--blob-url must start with https:// or http://")
    if start.certificate_life < 5:
        raise UsageError("--certificate-life must be at least 5s")
    public, local = _addresses(last, host, listen)
    make_directories(directory.path, 0o700)
    with opened(directory.lock, os.O_RDWR | os.O_CREAT) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(f"a server is running for {directory.path} already") from None
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        with listening_socket(local) as listener:
            local = local._replace(port=listener.getsockname()[1])
            public = public._replace(port=public.port or local.port)
            directory.record_start(start._replace(public=str(public), listen=str(local)))
            while _serve_until_restored(directory, listener, ready):
                log.info("a backup has been restored; starting afresh")
    log.info("the server has stopped")


def _addresses(last: Start, host: str | None, listen: str | None) -> tuple[Address, Address]:
    """Where it is found, and where it listens. A port of 0 in the first stands for that of the second."""
    if last.public and host is None and listen is None:
        return Address.parse(last.public), Address.parse(last.listen)
    known = Address.parse(last.public).host if last.public else "localhost"
    public = Address.parse(host, 0) if host is not None else Address(known, 0)
    usual = Address("127.0.0.1" if is_loopback(public.host) else "0.0.0.0", public.port or PORT)
    return public, usual if listen is None else Address.parse(listen)


def _serve_until_restored(directory: FleetDirectory, listener: socket.socket, ready: Callable[[], None]) -> bool:
    """Returns whether that is why it has ended."""
    Authorities.load_or_make(directory, time.time())
    shutil.rmtree(directory.work, ignore_errors=True)
    os.makedirs(directory.work, 0o700, exist_ok=True)
    with closing(Fleet.open(directory)) as fleet:
        with fleet.database.writing() as db:
            mark_offline(db, units.c.server_id == fleet.server_id)
            restored = fact(db, RESTORED)
        return trio.run(_serve, fleet, listener, restored, ready)


async def _serve(fleet: Fleet, listener: socket.socket, restored: str, ready: Callable[[], None]) -> bool:
    with trio.open_signal_receiver(*_SIGNALS) as signals:
        application, context = Application(fleet), server_context(fleet.authorities)
        certificates = Certificates(fleet, context, Address(*listener.getsockname()[:2]))
        await certificates.renew_those_due()
        async with trio.open_nursery() as tasks:

            async def stop_at_a_signal() -> None:
                await anext(signals)
                tasks.cancel_scope.cancel()

            tasks.start_soon(stop_at_a_signal)
            tasks.start_soon(serve_port, listener, context, application.answer)
            _start_work(fleet, application.hub, certificates, tasks)
            log.info("serving https://%s; the admin's credential is %s", fleet.address, fleet.directory.admin)
            ready()
            await _until_restored(fleet, restored)
            tasks.cancel_scope.cancel()
            return True
    return False


def _start_work(fleet: Fleet, hub: Hub, certificates: Certificates, tasks: trio.Nursery) -> None:
    async def plan() -> None:
        while await fleet.database.write(lambda db: replan(db, time.time())):
            await hub.deliver()
        await hub.deliver()

    async def move_campaigns_on() -> None:
        await hub.ask_for_signs()
        await fleet.database.write(lambda db: advance(db, time.time()))

    tasks.start_soon(repeat, "plan for the units", plan, _TICK, 0, 2)
    tasks.start_soon(repeat, "move the campaigns on", move_campaigns_on, 2 * _TICK, 0, 2)
    tasks.start_soon(repeat, "look after the links", hub.look_after, 1)
    tasks.start_soon(repeat, "renew the server's certificates", certificates.renew_those_due, 1)
    tasks.start_soon(repeat, "clear away", partial(trio.to_thread.run_sync, clear_away, fleet), 3600, 60)
    for kind in Kind:
        tasks.start_soon(repeat, f"run a {kind}", partial(run_next, fleet, kind), 2 * _TICK, 0)


async def _until_restored(fleet: Fleet, restored: str) -> None:
    while True:
        await trio.sleep(2 * _TICK)
        with suppress(UnavailableError):
            if await fleet.database.read(lambda db: fact(db, RESTORED)) != restored:
                return
