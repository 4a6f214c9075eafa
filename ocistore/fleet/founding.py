"""Founding a fleet, and seeing to it that a server's keys, database and blobs are all of the same one."""

import os
import time
from contextlib import closing, suppress

from ocistore.crypto.requests import certificate_fingerprint
from ocistore.errors import StateError
from ocistore.fleet.authorities import Authorities
from ocistore.fleet.blobs.base import OWNER, Blobs
from ocistore.fleet.database.facts import FLEET, fact, set_fact
from ocistore.fleet.directory import FleetDirectory, Start
from ocistore.fleet.fleet import open_blobs, open_database

_MOVING = "`fleet backup` and `fleet restore` move a fleet"


def found_or_join(directory: FleetDirectory, start: Start) -> None:
    """With an empty database a new fleet is made. It is known by the fingerprint of its root CA."""
    blobs, last = open_blobs(directory, start), directory.last_start()
    with closing(open_database(directory, start)) as database, database.writing() as db:
        known = fact(db, FLEET)
        if not known and ((last.public and last.database != start.database) or any(blobs.names())):
            raise StateError(f"the database is empty, but there is a fleet here already; {_MOVING}")
        if known and not os.path.exists(directory.keys):
            raise StateError(f"the database has a fleet; copy keys/ from one of its servers to {directory.path}")
        own = certificate_fingerprint(Authorities.load_or_make(directory, time.time()).root.certificate)
        if known not in ("", own):
            raise StateError(f"the database has another fleet than the keys in {directory.path}")
        if owner_of(blobs) not in (own, known):
            raise StateError(f"{start.blobs or directory.blobs} does not have this fleet's blobs; {_MOVING}")
        if not known:
            claim(blobs, own)
            set_fact(db, FLEET, own)


def owner_of(blobs: Blobs) -> str:
    with suppress(FileNotFoundError), blobs.open(OWNER) as file:
        return file.read(100).decode(errors="replace")
    return ""


def claim(blobs: Blobs, fleet: str) -> None:
    with blobs.creating(OWNER) as file:
        file.write(fleet.encode())
