"""PostgreSQL, which any number of servers can share."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

import trio
from sqlalchemy import Engine, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from ocistore.errors import UsageError

BEGIN_READING = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
BEGIN_WRITING = (
    "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;"
    " SET LOCAL idle_in_transaction_session_timeout = '30s';"  # So that a server which hangs holds up no other.
    " SELECT pg_advisory_xact_lock(x'6f636973746f7265'::bigint)"
)
NOTIFY = "NOTIFY ocistore"

_USUAL = {"connect_timeout": "10", "keepalives_idle": "10", "tcp_user_timeout": "30000", "application_name": "ocistore"}


def open_engine(url: str, connections: int) -> Engine:
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        raise UsageError("--database must be like postgresql://USER:PASSWORD@HOST/NAME") from None
    parsed = parsed.set(drivername="postgresql+psycopg", query={**_USUAL, **parsed.query})
    return create_engine(parsed, pool_size=connections, pool_pre_ping=True, client_encoding="utf8")


async def listen(engine: Engine, ring: Callable[[], None]) -> None:
    """Ring at each notification. Returns if the connection is lost."""
    import psycopg

    arguments, options = engine.dialect.create_connect_args(engine.url)
    with suppress(psycopg.Error):
        connect = partial(psycopg.connect, *arguments, **options, autocommit=True)
        with closing(await trio.to_thread.run_sync(connect)) as connection:
            await trio.to_thread.run_sync(connection.execute, "LISTEN ocistore")
            while True:
                await trio.lowlevel.wait_readable(connection.fileno())
                if list(connection.notifies(timeout=0)):
                    ring()
