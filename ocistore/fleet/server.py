"""`fleet serve`: the server's process. It keeps nothing but its connections, so it may be killed at any time."""

import logging
import os
import shutil
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import trio

from ocistore.fleet.application import Application
from ocistore.fleet.certificates import Certificates
from ocistore.fleet.crowds import tune_for_many_connections
from ocistore.fleet.database.connection import UnavailableError
from ocistore.fleet.database.facts import RESTORED, fact
from ocistore.fleet.database.tables import servers
from ocistore.fleet.directory import PORT, Address, FleetDirectory, Start, is_postgres
from ocistore.fleet.duties import start_duties
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.founding import found_or_join
from ocistore.fleet.records.servers import check_in, forget
from ocistore.fleet.web.listener import listening_socket, serve_port, server_context
from ocistore.progress import Progress
from ocistore.registry.proxies import is_loopback
from ocistore.transfer.ingest.gate import Gate

log = logging.getLogger("ocistore")

_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP


def serve(directory: FleetDirectory, ready: Callable[[], None], **flags: Any) -> None:
    """Until SIGTERM, SIGINT or SIGHUP. The first start makes all that it needs. A flag that is None stays as it was."""
    start = directory.last_start().with_flags(**flags)
    Gate(start.image_keys(), Progress()).check_keys()  # Now, and not at the first upload.
    public = Address.parse(start.host, 0)
    usual = Address("127.0.0.1" if is_loopback(public.host) else "0.0.0.0", public.port or PORT)
    local = Address.parse(start.listen) if start.listen else usual
    tune_for_many_connections()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # While it starts; `_serve` has its own way.
    with directory.locked(is_shared=is_postgres(start.database)), listening_socket(local) as listener:
        local = local._replace(port=listener.getsockname()[1])  # It may have been 0, for any.
        public = public._replace(port=public.port or local.port)
        start = start._replace(public=str(public), local=str(local), listen=start.listen and str(local))
        while _serve_until_restored(directory, start, listener, ready):
            log.info("a backup has been restored; starting afresh")
    log.info("the server has stopped")


def _serve_until_restored(
    directory: FleetDirectory, start: Start, listener: socket.socket, ready: Callable[[], None]
) -> bool:
    """Returns whether that is why it has ended."""
    found_or_join(directory, start)
    directory.record_start(start)
    with closing(Fleet.open(directory, start)) as fleet:
        shutil.rmtree(fleet.work if fleet.database.is_shared else directory.work, ignore_errors=True)
        os.makedirs(fleet.work, 0o700, exist_ok=True)
        with fleet.database.writing() as db:
            forget(db, *([servers.c.place == fleet.place] if fleet.database.is_shared else ()))
            check_in(db, fleet.server_id, fleet.place, time.time())
            restored = fact(db, RESTORED)
        is_restored = trio.run(_serve, fleet, listener, restored, ready)
        with suppress(UnavailableError), fleet.database.writing() as db:
            forget(db, servers.c.id == fleet.server_id)
        return is_restored


async def _serve(fleet: Fleet, listener: socket.socket, restored: str, ready: Callable[[], None]) -> bool:
    is_restored = False
    with trio.open_signal_receiver(*_SIGNALS) as signals:
        application, context = Application(fleet), server_context(fleet.authorities)
        certificates = Certificates(fleet, context, Address(*listener.getsockname()[:2]))
        await certificates.renew_those_due()
        async with trio.open_nursery() as tasks:

            async def stop_at_a_signal() -> None:
                await anext(signals)
                tasks.cancel_scope.cancel()

            tasks.start_soon(stop_at_a_signal)
            tasks.start_soon(serve_port, listener, context, application.answer, fleet.start.balancer)
            start_duties(fleet, application.hub, certificates, tasks)
            log.info("serving https://%s; the admin's credential is %s", fleet.address, fleet.directory.admin)
            ready()
            await _until_restored(fleet, restored)
            is_restored = True
            tasks.cancel_scope.cancel()
    return is_restored


async def _until_restored(fleet: Fleet, restored: str) -> None:
    while True:
        await trio.sleep(0.5)
        with suppress(UnavailableError):
            if await fleet.database.read(lambda db: fact(db, RESTORED)) != restored:
                return
