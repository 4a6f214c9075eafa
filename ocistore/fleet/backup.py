"""`fleet backup` and `fleet restore`. A backup is a tar of the keys, an SQLite copy of the database, and the blobs."""

import os
import re
import shutil
import tarfile
import tempfile
import time
from contextlib import closing
from typing import NamedTuple

from sqlalchemy import Connection, Table, delete, func, insert, select, update

from ocistore.aos.link.envelope import new_id
from ocistore.errors import FormatError, NotFoundError, StateError, quoted
from ocistore.fleet.authorities import Authorities
from ocistore.fleet.blobs import SEALED, Blobs
from ocistore.fleet.database.connection import Database
from ocistore.fleet.database.migrations import RESTORED, set_fact
from ocistore.fleet.database.tables import audit, jobs, metadata, units, versions
from ocistore.fleet.directory import FleetDirectory
from ocistore.fleet.records.accounts import SERVER, record
from ocistore.fleet.records.rows import BATCH
from ocistore.fleet.upkeep import needed_files
from ocistore.linux.files import make_directories, replacing

_KEYS = [f"keys/{name}.pem" for name in Authorities._fields]
_FILES = *_KEYS, "admin.p12", "server.json", "fleet.db"
_BLOB = rf"blobs/(sealed/{SEALED}|uploads/[0-9a-f-]{{36}})"


class Summary(NamedTuple):
    """What a backup has."""

    units: int
    versions: int
    files: int


def back_up(directory: FleetDirectory, path: str) -> Summary:
    """Of one moment, whatever the server does meanwhile. Only its owner may read the file, since it has the keys."""
    if not os.path.exists(directory.database):
        raise NotFoundError(
            f"{directory.path} is no fleet's directory; run this on the server's machine, or give --dir"
        )
    with tempfile.TemporaryDirectory(dir=directory.path, prefix="backup-") as scratch:
        with (
            closing(Database(directory.database)) as database,
            closing(Database(f"{scratch}/fleet.db")) as copy,
            database.reading() as source,
            copy.writing() as target,
        ):
            _copy_rows(source, target)
            names, summary = sorted(needed_files(source)), _summary(source)
        with replacing(path, 0o600) as file, tarfile.open(fileobj=file, mode="w|") as archive:
            for name in _FILES:
                archive.add(f"{scratch if name == 'fleet.db' else directory.path}/{name}", name)
            for name in names:
                archive.add(Blobs(directory.blobs).path_of(name), f"blobs/{name}")
    return summary


def restore(directory: FleetDirectory, path: str, *, force: bool) -> Summary:
    """Nothing changes unless the backup is whole. A server that runs goes on with it. It can be run again."""
    make_directories(directory.path, 0o700)
    with tempfile.TemporaryDirectory(dir=directory.path, prefix="restore-") as scratch:
        _unpack(path, backup := FleetDirectory(scratch))
        root = Authorities.load(backup).root.certificate
        with (
            closing(Database(backup.database)) as copy,
            copy.reading() as source,
            closing(Database(directory.database)) as database,
        ):
            names, staged, blobs = needed_files(source), Blobs(backup.blobs), Blobs(directory.blobs)
            if not all(os.path.exists(staged.path_of(name)) for name in names):
                raise FormatError(f"{path} is cut short: some of its blobs are missing")
            with database.reading() as db:
                if not force and _summary(db).units and Authorities.load(directory).root.certificate != root:
                    raise StateError(
                        f"{directory.path} has another fleet, whose units would be lost; --force allows that"
                    )
            for name in names:
                with staged.open(name) as file, blobs.creating(name) as target:
                    shutil.copyfileobj(file, target)
            with database.writing() as db:
                _copy_rows(source, db)
                _start_afresh(db, os.path.basename(path))
                _copy_keys(backup, directory)
            return _summary(source)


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


def _copy_rows(source: Connection, target: Connection) -> None:
    """In place of the target's. Its audit log only gains the rows that it lacks."""
    for table in reversed(metadata.sorted_tables):
        if table is not audit:
            target.execute(delete(table))
    for table in metadata.sorted_tables:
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
    set_fact(db, RESTORED, new_id())
    record(db, time.time(), SERVER, "restored a backup", name)


def _copy_keys(backup: FleetDirectory, directory: FleetDirectory) -> None:
    make_directories(directory.keys, 0o700)
    for name in (*_KEYS, "admin.p12"):
        with open(f"{backup.path}/{name}", "rb") as source, replacing(f"{directory.path}/{name}", 0o600) as target:
            target.write(source.read())
    if not directory.last_start().public:
        directory.record_start(backup.last_start()._replace(id=""))


def _summary(db: Connection) -> Summary:
    def count(table: Table) -> int:
        return db.scalar(select(func.count()).select_from(table)) or 0

    return Summary(count(units), count(versions), len(needed_files(db)))
