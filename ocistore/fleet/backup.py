"""`fleet backup` and `fleet restore`. A backup is a tar of the keys, an SQLite copy of the database, and the blobs."""

import os
import re
import shutil
import tarfile
import tempfile
import time
from collections.abc import Collection
from contextlib import closing, nullcontext, suppress
from typing import NamedTuple

from sqlalchemy import Connection, Table, delete, func, insert, select, update

from ocistore.aos.link.envelope import new_id
from ocistore.errors import FormatError, NotFoundError, StateError, quoted
from ocistore.fleet.authorities import Authorities
from ocistore.fleet.blob_gc import needed_files
from ocistore.fleet.blobs.base import SEALED, Blobs
from ocistore.fleet.blobs.local import LocalBlobs
from ocistore.fleet.database.connection import Database
from ocistore.fleet.database.facts import FLEET, RESTORED, fact, set_fact
from ocistore.fleet.database.sqlite import is_damaged
from ocistore.fleet.database.tables import audit, jobs, metadata, servers, sessions, tokens, units, users, versions
from ocistore.fleet.directory import FleetDirectory, Start, is_postgres
from ocistore.fleet.fleet import open_blobs, open_database
from ocistore.fleet.founding import claim, owner_of
from ocistore.fleet.records.accounts import SERVER, record
from ocistore.fleet.records.rows import BATCH, change_each
from ocistore.linux.files import make_directories, replacing

_ADMINS = "keys/admin.key", "admin.p12"
_SECRETS = *(f"keys/{name}.pem" for name in Authorities._fields), *_ADMINS, "ca.pem"
_FILES = *_SECRETS, "server.json", "fleet.db"
_BLOB = rf"blobs/(sealed/{SEALED}|uploads/[0-9a-f-]{{36}})"
_UNITS_KEYS = select(units.c.id.label("row_id"), *units.c["key", "former_key", "serial", "expires_at", "renew_at"])


class Summary(NamedTuple):
    """What a backup has."""

    units: int
    versions: int
    files: int


def back_up(directory: FleetDirectory, path: str) -> Summary:
    """Write a backup of one moment, whatever the servers do meanwhile. Only its owner may read it: it has the keys."""
    if not (start := directory.last_start()).public:
        raise NotFoundError(
            f"{directory.path} is no fleet's directory; run this on the server's machine, or give --dir"
        )
    if not is_postgres(place := start.database or directory.database) and not os.path.exists(place):
        raise NotFoundError(f"{place} is missing, so there is nothing to back up")
    with tempfile.TemporaryDirectory(dir=directory.path, prefix="backup-") as scratch:
        with (
            closing(open_database(directory, start)) as database,
            closing(Database(f"{scratch}/fleet.db")) as copy,
            database.reading() as source,
            copy.writing() as target,
        ):
            if not fact(source, FLEET):
                raise NotFoundError("the database is empty, so there is nothing to back up")
            _copy_rows(source, target)
            names, summary = sorted(needed_files(source)), _summary(source)
        FleetDirectory(scratch).record_start(start._replace(database="", blobs=""))
        blobs = open_blobs(directory, start)
        with replacing(path, 0o600) as file, tarfile.open(fileobj=file, mode="w|") as archive:
            for name in _FILES:
                archive.add(f"{directory.path if name in _SECRETS else scratch}/{name}", name)
            for name in names:
                (member := tarfile.TarInfo(f"blobs/{name}")).size = blobs.size(name)
                with blobs.open(name) as blob:
                    archive.addfile(member, blob)
    return summary


def restore(directory: FleetDirectory, path: str, *, force: bool, database: str | None, blobs: str | None) -> Summary:
    """Bring a fleet back from a backup.

    Nothing changes unless the backup is whole. Servers that run go on with it. It can be run again.

    The fleet can be given another `database` and other `blobs` only while none runs.
    """
    make_directories(directory.path, 0o700)
    with tempfile.TemporaryDirectory(dir=directory.path, prefix="restore-") as scratch:
        _unpack(path, backup := FleetDirectory(scratch))
        last = directory.last_start() if directory.last_start().public else backup.last_start()
        start = last.with_flags(database=database, blobs=blobs)
        with (
            nullcontext() if start == last else directory.locked(is_shared=False),
            closing(Database(backup.database)) as copy,
            copy.reading() as source,
            closing(_replaceable(directory, start, is_locked=start != last)) as target,
        ):
            names, staged, kept = needed_files(source), LocalBlobs(backup.blobs), open_blobs(directory, start)
            if not names <= {name for name, _ in staged.names()}:
                raise FormatError(f"{path} is cut short: some of its blobs are missing")
            if not force:
                is_own = bool(directory.last_start().public) and start.database == last.database
                _require_no_loss(fact(source, FLEET), target, kept, is_own_database=is_own or not start.database)
            if not owner_of(kept):
                claim(kept, fact(source, FLEET))
            for name in names:
                with staged.open(name) as file, kept.creating(name) as blob:
                    shutil.copyfileobj(file, blob)
            with target.writing() as db:
                has_gone_on = _has_gone_on(source, db)
                current_keys = list(map(dict, db.execute(_UNITS_KEYS).mappings())) if has_gone_on else []
                _copy_rows(source, db, kept=(users, tokens) if has_gone_on else ())
                change_each(db, units, current_keys)
                _start_afresh(db, os.path.basename(path))
                claim(kept, fact(db, FLEET))
                _copy_keys(backup, directory, kept=_ADMINS if has_gone_on else ())
            directory.record_start(start)
            return _summary(source)


def _replaceable(directory: FleetDirectory, start: Start, *, is_locked: bool) -> Database:
    """The fleet's database. An SQLite file that is damaged is put aside."""
    path = start.database or directory.database
    if not is_postgres(path) and is_damaged(path):
        with nullcontext() if is_locked else directory.locked(is_shared=False):
            for suffix in ("-wal", "-shm", ""):
                with suppress(FileNotFoundError):
                    os.rename(path + suffix, f"{path}.damaged{suffix}")
    return open_database(directory, start)


def _has_gone_on(backup: Connection, db: Connection) -> bool:
    """Whether a database is a later state of the backup's. Who may come in then stays as it is."""
    latest = backup.scalar(select(audit.c.id).order_by(audit.c.time.desc()).limit(1))
    return db.scalar(select(audit.c.id).where(audit.c.id == latest)) is not None


def _require_no_loss(fleet: str, database: Database, blobs: Blobs, *, is_own_database: bool) -> None:
    """A directory's own fleet may go back in time, and one with no units and no blobs may be replaced."""
    with database.reading() as db:
        if _summary(db).units and not (is_own_database and fact(db, FLEET) == fleet):
            raise StateError(
                "the database has a fleet that is not this directory's or not the backup's; --force replaces it"
            )
    if owner_of(blobs) != fleet and any(blobs.names()):
        raise StateError("the place for the blobs has other files, which the server would delete; --force allows that")


def _unpack(path: str, backup: FleetDirectory) -> None:
    """Only what a backup has is taken, by names of our own."""
    try:
        with tarfile.open(path, "r|*") as archive:
            for member in archive:
                if not (member.name in _FILES or re.fullmatch(_BLOB, member.name)) or not member.isfile():
                    raise FormatError(f"{path} is not a backup of a fleet: it has {quoted(member.name)}")
                os.makedirs(os.path.dirname(place := f"{backup.path}/{member.name}"), exist_ok=True)
                with archive.extractfile(member) or open(os.devnull, "rb") as source, open(place, "wb") as target:
                    shutil.copyfileobj(source, target)
    except tarfile.TarError:
        raise FormatError(f"{path} is not a backup of a fleet, or is cut short") from None
    if not all(os.path.exists(f"{backup.path}/{name}") for name in _FILES):
        raise FormatError(f"{path} is not a backup of a fleet, or is cut short")


def _copy_rows(source: Connection, target: Connection, kept: Collection[Table] = ()) -> None:
    """In place of the target's, but for those of the `kept` tables. Its audit log only gains the rows that it lacks."""
    tables = [table for table in metadata.sorted_tables if table not in (*kept, servers, sessions)]
    for table in reversed(tables):
        if table is not audit:
            target.execute(delete(table))
    for table in tables:
        for part in source.execute(select(table).execution_options(yield_per=BATCH)).mappings().partitions():
            known = (
                set(target.scalars(select(audit.c.id).where(audit.c.id.in_(row["id"] for row in part))))
                if table is audit
                else ()
            )
            if rows := [dict(row) for row in part if row.get("id") not in known]:
                target.execute(insert(table), rows)


def _start_afresh(db: Connection, name: str) -> None:
    """Units may have had later statuses than the backup knows of, so each gets a plan with a higher sequence."""
    db.execute(update(units).values(server_id="", link_id="", is_stale=True, planned_at=None))
    db.execute(update(jobs).values(server_id=""))
    for table in (servers, sessions):
        db.execute(delete(table))
    set_fact(db, RESTORED, new_id())
    record(db, time.time(), SERVER, "restored a backup", name)


def _copy_keys(backup: FleetDirectory, directory: FleetDirectory, kept: Collection[str]) -> None:
    make_directories(directory.keys, 0o700)
    for name in (each for each in _SECRETS if each not in kept or not os.path.exists(f"{directory.path}/{each}")):
        with open(f"{backup.path}/{name}", "rb") as source, replacing(f"{directory.path}/{name}", 0o600) as target:
            target.write(source.read())


def _summary(db: Connection) -> Summary:
    def count(table: Table) -> int:
        return db.scalar(select(func.count()).select_from(table)) or 0

    return Summary(count(units), count(versions), len(needed_files(db)))
